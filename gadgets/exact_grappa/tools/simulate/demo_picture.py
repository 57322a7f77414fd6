"""The picture that `exact-grappa demo` draws: the mask, and two planes of the image and of g."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from exact_grappa.core.arrays import Bools, Reals


def draw_demo(path: Path, mask: Bools, image: Reals, gfactor: Reals) -> None:
    """Write a PNG of the mask, and of the central x-y and y-z planes of an image and its g map.

    Args:
        path: The file to write.
        mask: The acquired lines, (z, y).
        image: The magnitude image, (z, y, x).
        gfactor: Its g-factor map, (z, y, x).
    """
    centre_z, _, centre_x = np.array(image.shape) // 2
    # Percentiles keep a few extreme voxels from setting the scales.
    grey: dict[str, Any] = {"cmap": "gray", "vmin": 0, "vmax": np.percentile(image, 99.7)}
    lowest_g, highest_g = np.percentile(gfactor, [0.1, 99.9])
    colour: dict[str, Any] = {"cmap": "viridis", "vmin": lowest_g, "vmax": highest_g}
    views: tuple[tuple[str, Any, str, str, dict[str, Any]], ...] = (
        ("Acquired lines", mask, "ky", "kz", {"cmap": "gray"}),
        ("Image", image[centre_z].T, "y", "x", grey),
        ("Exact g-factor", gfactor[centre_z].T, "y", "x", colour),
        ("Image", image[..., centre_x], "y", "z", grey),
        ("Exact g-factor", gfactor[..., centre_x], "y", "z", colour),
    )

    figure = Figure(figsize=(11.5, 2.9), layout="constrained")
    panels = figure.subplots(1, len(views))
    for panel, (title, values, horizontal, vertical, style) in zip(panels, views, strict=True):
        drawn = panel.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style)
        panel.set(title=title, xlabel=horizontal, ylabel=vertical, xticks=[], yticks=[])
    figure.colorbar(drawn, ax=panels[-1], shrink=0.75, label="g")
    figure.savefig(path, format="png", dpi=110)
