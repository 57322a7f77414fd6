"""Draw the figure of a coil paper: 1 / g by pattern, the noise of the channels, and the SNR.

No text from the scan is drawn. Channels go by their numbers, and the page has their names.
"""

import math
import textwrap
from io import BytesIO
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from exact_grappa.calibration.noise.from_data import MEASURED_SOURCES
from exact_grappa.core.arrays import Reals, safe_divide
from exact_grappa.tools.coil.channels import Channels
from exact_grappa.tools.coil.verdict import Trial, Verdict, View

_WIDTH, _DPI = 7.2, 300
"""A journal's two columns in inches, at the resolution that journals ask for."""
_MOST_COLUMNS = 6
"""Further patterns start a new pair of rows, so that the text under a map still fits."""
_LARGEST_MAP, _TEXT_HEIGHT, _LOWER_ROW_HEIGHT, _CAPTION_HEIGHT = 1.6, 0.62, 1.95, 0.45
"""In inches: a map's side, the text around it, the row of the noise and the SNR, the caption."""
_STYLE = {"font.size": 7, "axes.titlesize": 8, "axes.linewidth": 0.5}
_DEAD_COLOUR = "tab:red"


def draw_verdict(verdict: Verdict) -> bytes:
    """Return the figure as a PNG file."""
    blocks = math.ceil(len(verdict.sense) / _MOST_COLUMNS)
    columns = math.ceil(len(verdict.sense) / blocks)
    rows_y, columns_across = verdict.view.inside.shape
    map_height = (_WIDTH - 1) / columns * verdict.view.aspect * rows_y / columns_across
    grid_height = 2 * blocks * (np.clip(map_height, 0.8, _LARGEST_MAP) + _TEXT_HEIGHT)
    heights = [grid_height, _LOWER_ROW_HEIGHT, _CAPTION_HEIGHT]

    with matplotlib.style.context(["default", _STYLE]):  # A user's own style would not fit.
        figure = Figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        rows = figure.add_gridspec(3, 1, height_ratios=heights)
        upper, lower, caption = (figure.add_subfigure(rows[row]) for row in range(3))
        _draw_grid(upper, verdict, blocks, columns)
        correlation, levels, snr = lower.subplots(1, 3, width_ratios=(1, 1.3, 1))
        _draw_correlation(lower, correlation, verdict.channels)
        _draw_noise_levels(levels, verdict.channels)
        _draw_snr(lower, snr, verdict)
        caption.text(0.01, 0.5, textwrap.fill(_caption(verdict), 140), va="center")
        file = BytesIO()
        figure.savefig(file, format="png", dpi=_DPI)
    return file.getvalue()


def _caption(verdict: Verdict) -> str:
    view = verdict.view
    text = (
        f"The maps show {view.name}, and the figures cover {verdict.covers}"
        f"{'' if view.roi is None else ' (outlined)'}. A pattern's first factor acts vertically "
        f"(y), and its second horizontally ({view.second_axis}). Compare coils by SENSE: GRAPPA's "
        "g also depends on the scan's SNR."
    )
    if verdict.noise_source not in MEASURED_SOURCES:
        text += " The noise was not measured, but estimated from the data."
    return text


def _draw_grid(figure: SubFigure, verdict: Verdict, blocks: int, columns: int) -> None:
    """Draw a column for each pattern, with SENSE above GRAPPA, and their one colour bar."""
    panels = figure.subplots(2 * blocks, columns, squeeze=False)
    scale = ScalarMappable(Normalize(0, 1), "viridis")
    for index in range(blocks * columns):
        block, column = divmod(index, columns)
        pair = panels[2 * block : 2 * block + 2, column]
        if index >= len(verdict.sense):
            for panel in pair:
                panel.set_axis_off()
            continue
        pair[0].set_title(_title(verdict.sense[index]))
        for panel, trial in zip(pair, (verdict.sense[index], verdict.grappa[index]), strict=True):
            _draw_trial(panel, trial, verdict.view, scale)
            if column == 0:
                panel.set_ylabel(trial.method.upper(), fontsize=8, fontweight="bold")
    # GRAPPA's g can be under 1, which the arrow stands for.
    figure.colorbar(scale, ax=panels, label="1 / g", extend="max", shrink=0.8, aspect=30, pad=0.02)


def _title(trial: Trial) -> str:
    step_y, step_z, shift = trial.pattern.lattice
    steps = f"R = {step_y}" if step_z == 1 else f"R = {step_y} \N{MULTIPLICATION SIGN} {step_z}"
    return f"{steps}, shift {shift}" if shift else steps


def _draw_trial(panel: Axes, trial: Trial, view: View, scale: ScalarMappable) -> None:
    unfolded = trial.unfolded
    if unfolded is None:
        _draw_map(panel, view.inside * 0.15, view, cmap="Greys", vmin=0, vmax=1)
        panel.set_xlabel("cannot unfold")
        return
    inverse = safe_divide(np.ones_like(unfolded.plane), unfolded.plane)
    _draw_map(panel, inverse, view, cmap=scale.cmap, norm=scale.norm)
    text = f"mean g {unfolded.g.mean:.2f}\nmax g {unfolded.g.largest:.2f}"
    if unfolded.response is not None:
        text += f"\nresponse {unfolded.response:.2f}\nR_eff {unfolded.acceleration:.2f}"
    panel.set_xlabel(text)


def _draw_map(panel: Axes, values: Reals, view: View, **colours: Any) -> AxesImage:
    """Draw a map inside the object, and the outline of any ROI."""
    in_object = np.ma.masked_array(values, ~view.inside)
    image = panel.imshow(in_object, aspect=view.aspect, interpolation="nearest", **colours)
    panel.set(xticks=[], yticks=[])
    if view.roi is not None:
        # A border of air closes the outline where the ROI touches the edge.
        rows, columns = (np.arange(-1, size + 1) for size in view.roi.shape)
        panel.set_autoscale_on(False)
        panel.contour(columns, rows, np.pad(view.roi, 1), [0.5], colors="red", linewidths=0.5)
    return image


def _draw_correlation(figure: SubFigure, panel: Axes, channels: Channels) -> None:
    edges = 0.5, len(channels.is_dead) + 0.5
    image = panel.imshow(
        channels.correlation,
        cmap="magma",
        vmin=0,
        vmax=1,
        extent=(*edges, *edges[::-1]),
        interpolation="nearest",
    )
    figure.colorbar(image, cax=panel.inset_axes((1.04, 0, 0.05, 1)))
    pairs = channels.pair_correlations
    figures = f"\noff-diagonal mean {pairs.mean():.2f}, max {pairs.max():.2f}" if len(pairs) else ""
    panel.set(title="Noise correlation", xlabel=f"channel{figures}", ylabel="channel")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))


def _draw_noise_levels(panel: Axes, channels: Channels) -> None:
    levels, is_dead = channels.noise_levels, channels.is_dead
    numbers = np.arange(1, len(levels) + 1)
    panel.bar(numbers, levels, color=[_DEAD_COLOUR if dead else "tab:blue" for dead in is_dead])
    if is_dead.any():
        marks = numbers[is_dead], levels[is_dead] + 0.05 * levels.max()
        panel.plot(*marks, "x", color=_DEAD_COLOUR, markersize=4, label="dead")
        panel.legend(loc="upper right", frameon=False, handletextpad=0, borderaxespad=0)
    panel.set(
        title="Noise level",
        xlabel=f"channel\n{is_dead.sum() or 'none'} of {len(levels)} dead",
        ylabel="SD / median SD",
        xlim=(0.3, len(levels) + 0.7),
        ylim=(0, 1.25 * levels.max()),
    )
    panel.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def _draw_snr(figure: SubFigure, panel: Axes, verdict: Verdict) -> None:
    view = verdict.view
    image = _draw_map(panel, view.snr, view, cmap="inferno", vmin=0)
    figure.colorbar(image, cax=panel.inset_axes((1.04, 0, 0.05, 1)))
    panel.set(title="SNR, fully sampled", xlabel=f"mean {verdict.mean_snr:.1f}")
