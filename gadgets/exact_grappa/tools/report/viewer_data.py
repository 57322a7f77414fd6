"""Gather what `viewer.js` draws: colour bars, voxels, the histogram of g and the sampling mask.

The result is embedded in the report's page as JSON. The top of `viewer.js` describes each entry.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib import colormaps

from exact_grappa.core.foreground import MapSummary
from exact_grappa.formats.results.volumes import ResultVolume
from exact_grappa.mrd.attributes.mask import MASK, parse_mask
from exact_grappa.mrd.images import (
    EFFECTIVE_COILS,
    EFFECTIVE_VARIANCE,
    GFACTOR,
    IMAGE,
    NOISE,
    RESPONSE,
    SNR,
    Series,
)
from exact_grappa.tools.report.pixels import ColourRange, packed, packed_volume

_TITLES_AND_COLOURMAPS = {
    IMAGE: ("Image", "gray"),
    GFACTOR: ("g-factor", "viridis"),
    SNR: ("SNR", "cividis"),
    NOISE: ("Noise", "plasma"),
    EFFECTIVE_VARIANCE: ("Effective variance", "plasma"),
    EFFECTIVE_COILS: ("Effective coils", "cividis"),
    RESPONSE: ("Response", "magma"),
}
"""The heading of each series' pictures, and the name of its Matplotlib colour map."""
_COLOUR_BAR_PERCENTILES = (0.1, 99.9)
"""A colour bar spans these percentiles, so that a few extreme voxels do not take its contrast."""
_FLAT_MAP_RANGE = 0.02
"""A map that varies by no more than this share is taken as flat, like the g of a fully sampled
scan. Its colour bar is widened, or the colours would show nothing but rounding errors."""
_TICK_INTERVALS = 4
"""`viewer.js` labels a colour bar at its ends and its quarters."""
_HISTOGRAM_BINS = 40
"""Gives each bar about 7 pixels in the page's side column."""


def viewer_data(volumes: list[ResultVolume]) -> dict[str, Any]:
    """Return the viewer's data for the volumes that get pictures."""
    colour_ranges = {series: _colour_range(series, volumes) for series in volumes[0].stacks}
    volume_entries = []
    for volume in volumes:
        entry = packed_volume(volume, colour_ranges, len(volumes))
        has_gfactor = GFACTOR in colour_ranges
        entry["histogram"] = _histogram(volume, colour_ranges[GFACTOR]) if has_gfactor else None
        masks = volume.attribute(MASK)
        entry["mask"] = _mask_picture(masks[0]) if masks else None
        volume_entries.append(entry)
    series_entries = [
        _series_entry(series, colour_range) for series, colour_range in colour_ranges.items()
    ]
    return {"series": series_entries, "volumes": volume_entries}


def _colour_range(series: Series, volumes: list[ResultVolume]) -> ColourRange:
    """Span the object's values in all the volumes, so that their pictures can be compared."""
    percentiles = [
        np.percentile(volume.values(series)[volume.object_mask()], _COLOUR_BAR_PERCENTILES)
        for volume in volumes
    ]
    low = 0 if series in (IMAGE, SNR) else float(np.min(percentiles))
    high = float(np.max(percentiles))
    if high == 0:
        high = 1
    elif high - low <= _FLAT_MAP_RANGE * high:
        low, high = 0.95 * low, 1.05 * high
    return _with_round_ticks(low, high)


def _with_round_ticks(low: float, high: float) -> ColourRange:
    """Widen a range until every tick is a whole multiple of one power of ten."""
    half_interval = (high - low) / (2 * _TICK_INTERVALS)
    unit = 10.0 ** math.floor(math.log10(half_interval))
    low = unit * math.floor(low / unit)
    units_per_interval = math.ceil((high - low) / (_TICK_INTERVALS * unit))
    return ColourRange(low, low + _TICK_INTERVALS * unit * units_per_interval)


def _series_entry(series: Series, colour_range: ColourRange) -> dict[str, Any]:
    title, colourmap = _TITLES_AND_COLOURMAPS.get(series, (series.name, "viridis"))
    rgba = colormaps[colourmap](np.arange(256), bytes=True)
    return {
        "name": series.name,
        "title": title,
        "palette": rgba[:, :3].tolist(),
        "low": colour_range.low,
        "high": colour_range.high,
    }


def _histogram(volume: ResultVolume, colour_range: ColourRange) -> dict[str, Any]:
    """Count g in the object. The end bins also take the values that lie beyond them."""
    gfactor = volume.values(GFACTOR)[volume.object_mask()]
    clipped = gfactor.astype(float).clip(colour_range.low, colour_range.high)
    counts, _ = np.histogram(clipped, _HISTOGRAM_BINS, colour_range)
    figures = MapSummary.of(gfactor)
    return {"counts": counts.tolist(), "mean": figures.mean, "percentile95": figures.percentile_95}


@lru_cache(maxsize=64)  # Most volumes of a series have the same mask.
def _mask_picture(mask_attribute: str) -> dict[str, Any]:
    """Return the state of each (kz, ky) line: 0 not covered by the scan, 1 filled, 2 acquired."""
    sampling = parse_mask(mask_attribute)
    height, width = sampling.mask.shape
    states = sampling.support.astype(np.uint8) + sampling.mask
    return {"width": width, "height": height, "states": packed(states)}
