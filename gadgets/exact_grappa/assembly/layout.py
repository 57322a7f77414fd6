"""What follows from a volume's counters alone. Slices and repetitions mostly share it."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from exact_grappa.assembly.geometry import Geometry, Placement
from exact_grappa.assembly.readout import Readout
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.kspace.sampling import Sampling, find_support
from exact_grappa.mrd.header import Encoding

_MOST_KEPT = 8
"""Enough for a lattice that shifts with each repetition."""

Centres = tuple[int, int]
"""The (z, y) counters of the centre of k-space, where the lines carry them; otherwise 0."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Where a volume's lines go, and the image that they give."""

    shift: Ints
    """What turns (z, y) counters into positions."""
    geometry: Geometry
    resolved: Bools
    """(line,): those that the output resolves."""
    recur: bool
    """Whether some of those share a position."""
    sampling: Sampling
    shutter: bool


def _pairs(raw: bytes) -> Ints:
    return np.frombuffer(raw, int).reshape(-1, 2)


def _layout(
    encoding: Encoding,
    support: str,
    readout: Readout,
    centres: Centres,
    *arrays: bytes,
) -> Layout | None:
    counters, zeros, variance = _pairs(arrays[0]), _pairs(arrays[1]), np.frombuffer(arrays[2])
    placement = Placement(encoding, np.concatenate([counters, zeros]), centres)
    geometry = Geometry.of(encoding, placement.shape, readout)
    band, positions = geometry.band(), counters + placement.shift
    rectangle = placement.rectangle(counters, zeros) & band
    if not (resolved := band[tuple(positions.T)]).any():
        return None
    places = np.ravel_multi_index(tuple(positions[resolved].T), band.shape)
    counts, total = (
        np.bincount(places, weights, band.size).reshape(band.shape)
        for weights in (None, variance[resolved])
    )
    mask = counts > 0
    sampling = Sampling(
        mask, find_support(mask, rectangle, support), total / np.maximum(counts, 1) ** 2
    )
    shutter = not np.array_equal(sampling.support, rectangle)
    return Layout(placement.shift, geometry, resolved, bool(counts.max() > 1), sampling, shutter)


def _is_complete(encoding: Encoding, centres: Centres, counters: bytes) -> bool:
    return Placement(encoding, _pairs(counters), centres).is_complete(_pairs(counters))


class Layouts:
    """Those of one scan. The latest few are remembered."""

    def __init__(self, support: str) -> None:
        self._support = support
        self._layout = lru_cache(_MOST_KEPT)(_layout)
        self._is_complete = lru_cache(_MOST_KEPT)(_is_complete)

    def is_complete(self, encoding: Encoding, centres: Centres, counters: Ints) -> bool:
        """Say whether lines with these (line, 2) counters are all that the header promises."""
        return self._is_complete(encoding, centres, counters.tobytes())

    def of(
        self,
        encoding: Encoding,
        readout: Readout,
        centres: Centres,
        counters: Ints,
        zeros: Ints,
        variance: Reals,
    ) -> Layout | None:
        """Place lines, given their (line, 2) counters and (line,) noise. None if none is resolved.

        `zeros` has the counters of lines that were stored, but not acquired.
        """
        arrays = (array.tobytes() for array in (counters, zeros, variance))
        return self._layout(encoding, self._support, readout, centres, *arrays)
