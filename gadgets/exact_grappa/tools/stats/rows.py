"""The rows of `stats`: the figures of each volume of a result, in the object or in a mask."""

from collections.abc import Iterator

import numpy as np

from exact_grappa.core.arrays import Ints, Reals, safe_divide
from exact_grappa.core.foreground import MapSummary
from exact_grappa.formats.results.mask import Mask, VoxelGrid
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.table import Cell, Row
from exact_grappa.formats.results.volumes import ResultVolume, result_volumes
from exact_grappa.mrd.images import GFACTOR, IMAGE, NOISE, RESPONSE, SNR, Series


def stats_rows(result: StoredResult, mask: Mask | None) -> Iterator[Row]:
    """Yield a row for each volume and region. A figure that the result cannot give is None.

    2D slices that lie on one grid are one volume, as in the files of `export`. If they form several
    such parts, a mask selects the part that it lies on.
    """
    volumes = result_volumes(result)
    if mask:
        mask.check_lies_on(*map(_grid_of, volumes), of="the result")
        volumes = [volume for volume in volumes if mask.lies_on(_grid_of(volume))]
    for volume in volumes:
        maps = _flat_maps(volume)
        regions = mask.regions if mask else {None: np.flatnonzero(volume.object_mask())}
        for label, voxels in regions.items():
            figures = _figures(maps, voxels)
            if figures["response_mean"] is None and not mask:
                figures["response_mean"] = volume.mean_response
            yield {
                "part": volume.part,
                **volume.counters._asdict(),
                "region": "mask" if mask else "object",
                "label": label,
                "voxels": len(voxels),
                "acceleration": _acceleration(volume),
                **figures,
                "object_response": volume.mean_response,
            }


def _grid_of(volume: ResultVolume) -> VoxelGrid:
    return VoxelGrid(volume.shape, volume.first_stack.affine, volume.first_stack.oriented)


def _flat_maps(volume: ResultVolume) -> dict[Series, Reals]:
    """Return each series as a flat array, and the SNR too if it follows from the others."""
    maps = {series: volume.values(series).ravel() for series in volume.stacks}
    if SNR not in maps and IMAGE in maps and NOISE in maps:
        maps[SNR] = safe_divide(maps[IMAGE], maps[NOISE])
    return maps


def _figures(maps: dict[Series, Reals], voxels: Ints) -> dict[str, Cell]:
    g = MapSummary.of(maps[GFACTOR][voxels]) if GFACTOR in maps else (None, None, None)
    figures: dict[str, Cell] = dict(zip(("g_mean", "g_95", "g_max"), g, strict=True))
    for series in (NOISE, SNR, RESPONSE):
        values = maps[series][voxels] if series in maps else None
        figures[f"{series.name}_mean"] = None if values is None else float(values.mean(dtype=float))
        figures[f"{series.name}_median"] = None if values is None else float(np.median(values))
    return figures


def _acceleration(volume: ResultVolume) -> float | None:
    """Return the effective acceleration, or None if the volume's slices do not state the same."""
    try:
        (stated,) = volume.attribute("EffectiveAcceleration")
        return float(stated)
    except ValueError:
        return None
