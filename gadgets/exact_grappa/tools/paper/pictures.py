"""Draw the figures of the paper's two experiments, laid out as in the paper.

Each picture of a volume shows its central x plane, with y across and z up. Both of those axes are
phase-encoded, so that is the plane in which the aliasing lies.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.tools.paper.experiments import PatternResult

_DPI = 100
"""Makes the Monte Carlo figure 1,500 pixels wide, which gives each voxel several pixels."""
_NORMAL_95_PERCENT = 1.96
"""95 % of a normal distribution lies within this many standard deviations of its mean."""


def draw_against_monte_carlo(path: Path, results: Sequence[PatternResult], replicas: int) -> None:
    """Write a PNG that compares the exact g with that from so many Monte Carlo `replicas`.

    Each pattern has a row: its mask, both g maps, their difference, and the error in each x plane.
    """
    figure = Figure(figsize=(15, 1.62 * len(results) + 0.7), layout="constrained")
    rows = figure.subplots(len(results), 5, squeeze=False, width_ratios=(1, 1, 1, 1, 1.45))
    for row, result in zip(rows, results, strict=True):
        mask_panel, measured_panel, exact_panel, difference_panel, error_panel = row
        exact, measured = result.arrays["exact"], result.arrays["monte_carlo"]
        measured_plane = _central_plane(measured)
        g_range = {"vmin": measured_plane.min(), "vmax": measured_plane.max()}
        difference = _central_plane(abs(measured - exact))

        _show(mask_panel, result.arrays["mask"], cmap="gray")
        mask_panel.set_ylabel(result.name, fontsize="large")
        _show(measured_panel, measured_plane, **g_range)
        _show(exact_panel, _central_plane(exact), colour_bar=True, **g_range)
        _show(difference_panel, difference, colour_bar=True, cmap="magma", vmin=0)
        _plot_errors_by_plane(error_panel, 100 * (measured / exact - 1), replicas)

    titles = (
        "Acquired lines",
        f"Monte Carlo g, {replicas:,} replicas",
        "Exact g",
        "Absolute difference",
        "Relative error by x slice, %",
    )
    for panel, title in zip(rows[0], titles, strict=True):
        panel.set_title(title)
    rows[-1, -1].set_xlabel("whiskers: 95 % of voxels; dashes: 95 % by chance")
    figure.savefig(path, format="png", dpi=_DPI)


def draw_fourfold(path: Path, results: Sequence[PatternResult]) -> None:
    """Write a PNG with a column for each pattern at R = 4: its exact g, its image and its mask."""
    figure = Figure(figsize=(3.7 * len(results), 6.3), layout="constrained")
    columns = figure.subplots(3, len(results), squeeze=False).T
    # All columns share their scales, so that the patterns can be compared.
    low_g, high_g = np.percentile([result.arrays["exact"] for result in results], [0.1, 99.9])
    white = np.percentile(results[0].arrays["image"], 99.7)
    for (g_panel, image_panel, mask_panel), result in zip(columns, results, strict=True):
        gfactor = _central_plane(result.arrays["exact"])
        _show(g_panel, gfactor, colour_bar=result is results[-1], vmin=low_g, vmax=high_g)
        g_panel.set_title(f"{result.name}: mean g {result.figures['mean_g']:.2f}")
        _show(image_panel, _central_plane(result.arrays["image"]), cmap="gray", vmin=0, vmax=white)
        _show(mask_panel, result.arrays["mask"], cmap="gray")
    for panel, label in zip(columns[0], ("Exact g", "Image", "Acquired lines"), strict=True):
        panel.set_ylabel(label)
    figure.savefig(path, format="png", dpi=_DPI)


def _central_plane(volume: Reals) -> Reals:
    return volume[..., volume.shape[2] // 2]


def _show(panel: Axes, plane: Reals | Bools, colour_bar: bool = False, **style: Any) -> None:
    """Draw a (z, y) array without ticks. The `style` is passed to `imshow`."""
    drawn = panel.imshow(plane, origin="lower", interpolation="nearest", **style)
    panel.set(xticks=[], yticks=[])
    if colour_bar:
        panel.figure.colorbar(drawn, cax=panel.inset_axes((1.03, 0, 0.04, 1)))


def _plot_errors_by_plane(panel: Axes, percent_errors: Reals, replicas: int) -> None:
    """Draw a box of the (z, y, x) errors in each x plane, and the band that chance explains."""
    planes = percent_errors.shape[2]
    panel.boxplot(
        percent_errors.reshape(-1, planes),
        positions=np.arange(planes),
        whis=(2.5, 97.5),
        showfliers=False,
        showcaps=False,
        manage_ticks=False,
        widths=0.6,
        boxprops={"linewidth": 0.6},
        whiskerprops={"linewidth": 0.6},
    )
    # A standard deviation from N complex replicas has the relative error 1 / (2 sqrt(N)).
    chance_percent = 50 / replicas**0.5
    band = _NORMAL_95_PERCENT * chance_percent
    for level in (-band, band):
        panel.axhline(level, color="tab:blue", linestyle="--", linewidth=1)
    panel.set(ylim=(-3 * chance_percent, 3 * chance_percent))
