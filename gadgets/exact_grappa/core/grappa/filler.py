"""Fill the missing lines with fitted GRAPPA weights, and transform them towards coil images.

This is the first half of the reconstruction; the coil combination is the second. The lines are in
hybrid space, which means that the readout has been transformed to x already. Each x plane is then
an independent 2D problem, so the work is done on a slab of a few planes at a time, and the filled
multi-coil volume never exists as a whole.

Of the two phase-encoding axes, the inner one is the longer and the outer one the shorter. A
spectrum here is a slab that is filled and transformed along the outer axis, but not the inner one.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from exact_grappa.common.store import STORE
from exact_grappa.common.threads import SLAB_BYTES, for_each, slabs, thread_count
from exact_grappa.core.arrays import Complexes, Ints, Reals, as_real, real_waves
from exact_grappa.core.coils.interpolation import node_interpolation
from exact_grappa.core.coils.slab import coil_images
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.target_groups import (
    ProjectedWeights,
    TargetGroup,
    fill_planes,
    sorted_target_groups,
)
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines

_SLAB_BYTES_PER_GROUP = 2**17
"""How much a slab grows for each group of targets. A group costs a few NumPy calls in every slab,
so a random mask with thousands of groups is quicker in thick slabs, although they miss the cache.
"""
_MOST_SLAB_BYTES = 2**28
"""Bounds that growth, and so the memory of each thread."""


class _PackedGroup(NamedTuple):
    """A group of targets, with the places of its lines in the packed array."""

    group: TargetGroup
    sources: Ints
    """(target, source)."""
    targets: slice


class Packing(NamedTuple):
    """The order in which lines lie side by side while they are filled.

    First comes one line of zeros, then the acquired lines, then the targets of each group. A matrix
    product can thus write a group's targets in place, and one gather moves all lines to k-space.

    Attributes:
        factors: The FFT's scale times the phase ramp, (acquired line, coil).
        on_coils: The groups that are filled on every coil.
        on_channels: The groups that are filled on a combination's channels alone. They come last.
        coil_lines: The number of packed lines before the targets of `on_channels`.
        all_lines: The number of packed lines.
        places: The packed line that each row of the work array is taken from, (row,).
    """

    factors: Complexes
    on_coils: Sequence[_PackedGroup]
    on_channels: Sequence[_PackedGroup]
    coil_lines: int
    all_lines: int
    places: Ints

    @property
    def nbytes(self) -> int:
        sources = sum(packed.sources.nbytes for packed in (*self.on_coils, *self.on_channels))
        return self.factors.nbytes + self.places.nbytes + sources


class Filler:
    """Turns acquired lines into filled lines, spectra or coil images. Threads may share one.

    Its work array is (x, row, coil), where the rows are the zero-padded (outer, inner) k-space in
    the FFT's own order. A phase ramp on the acquired lines, matched by one on the weights, moves
    the wanted voxels to the start of the FFT's output, so no array is ever shifted.

    Building a filler sorts all the links. `filler_for` therefore reuses them.

    Attributes:
        grid: The k-space matrix, and the voxels of the output.
        waves: The real waves of the kernel's taps on every plane, (x, wave).
        projected: The weights on a combination's channels, if it has come from `on_channels`.
    """

    def __init__(self, grid: Grid, links: Links) -> None:
        self.grid = grid
        self._coils = links.weights.shape[-1]
        self._centre = np.array([grid.z.lines // 2, grid.y.lines // 2])
        self._padded = np.array([grid.z.padded, grid.y.padded])
        self._ramp_slope = np.array([grid.z.size // 2, grid.y.size // 2]) / self._padded
        self._stride = grid.inner.padded | 1  # An odd stride spreads the FFT over the cache's sets.
        self.waves = real_waves(links.tap_phases(grid.x.positions)).astype(np.float32)
        self._groups = sorted_target_groups(
            links, self.rows(links.target), self.rows(links.source), self._ramp_slope
        )
        self.projected: ProjectedWeights | None = None

    @property
    def nbytes(self) -> int:
        """The memory of this filler, without what it shares with the one that it was made from."""
        if self.projected is not None:
            return self.projected.nbytes
        return sum(group.weights.nbytes + group.sources.nbytes for group in self._groups)

    def on_channels(self, projection: Complexes, few_planes: bool = False) -> "Filler":
        """Return a filler whose spectra have a combination's channels in place of the coils.

        Args:
            projection: The combination's `projection`, (x node, slice, coil, channel). There is one
                slice, unless the links have the output coils of several side by side.
            few_planes: Whether to fill on the coils, and project afterwards. That is slower for
                each plane, but needs no further weights.
        """
        along_x = node_interpolation(self.grid.x).matrix
        filler = copy.copy(self)
        groups = [] if few_planes else self._groups
        filler.projected = ProjectedWeights(groups, projection, along_x, self.waves)
        return filler

    def slabs(self) -> list[slice]:
        """Split the planes into slabs that suit the cache, and that give every thread work."""
        plane_bytes = self.grid.outer.padded * self._stride * self._coils * 8
        for_groups = min(SLAB_BYTES + _SLAB_BYTES_PER_GROUP * len(self._groups), _MOST_SLAB_BYTES)
        per_thread = max(SLAB_BYTES, math.ceil(self.grid.planes / thread_count()) * plane_bytes)
        return slabs(self.grid.planes, plane_bytes, min(for_groups, per_thread))

    def filled_lines(self, lines: Lines, positions: Ints) -> Lines:
        """Fill the acquired `lines`, and return the lines at the (line, 2) `positions` (z, y)."""
        result = np.empty((self.grid.planes, len(positions), self._coils), np.complex64)
        scale = (self.grid.z.lines * self.grid.y.lines) ** 0.5
        inverse_factors = scale * self._ramp(self._centre - positions)[:, None]
        rows = self.rows(positions)

        def fill(planes: slice) -> None:
            result[planes] = self.filled(lines, planes)[:, rows] * inverse_factors

        for_each("filling", fill, self.slabs())
        return Lines(positions, (result,))

    def spectra(self, lines: Lines, planes: slice, weights: Reals | None = None) -> Complexes:
        """Fill some planes, and transform them along the outer axis.

        Args:
            lines: The acquired lines.
            planes: The x planes that are wanted.
            weights: The factor on each line after filling, (z, y); 1 if None.

        Returns:
            (x, outer, inner frequency, coil) complex64.
        """
        return self.spectra_of(self.filled(lines, planes), weights)

    def spectra_of(self, work: Complexes, weights: Reals | None) -> Complexes:
        """Turn what `filled` gave into `spectra`. Without `weights`, `work` is overwritten."""
        return self._transformed(work if weights is None else self._weighted(work, weights))

    def coil_images(self, lines: Lines, planes: slice, weights: Reals | None = None) -> Complexes:
        """Return the coil images, (x, y, z, coil) complex64. The arguments are as in `spectra`."""
        return coil_images(self.spectra(lines, planes, weights), self.grid)

    def rows(self, positions: Ints) -> Ints:
        """Return the work array's row for each of the (line, 2) positions."""
        strides = (self._stride, 1) if self.grid.swapped else (1, self._stride)
        return ((positions - self._centre) % self._padded) @ np.array(strides)

    def _ramp(self, frequencies: Ints) -> Complexes:
        return np.exp(-2j * np.pi * (frequencies @ self._ramp_slope)).astype(np.complex64)

    def packing(self, positions: Ints) -> Packing:
        """Return the packing of the acquired lines, which slabs and repetitions share."""
        key = ("packing", positions.tobytes())
        return STORE.get(self, key, lambda: self._pack(positions), lambda packing: packing.nbytes)

    def _pack(self, positions: Ints) -> Packing:
        acquired_places = np.zeros(self.grid.outer.padded * self._stride, np.intp)
        acquired_places[self.rows(positions)] = 1 + np.arange(len(positions))
        places = acquired_places.copy()

        def pack_groups(groups: list[TargetGroup], start: int) -> tuple[list[_PackedGroup], int]:
            packed = []
            for group in groups:
                stop = start + len(group.targets)
                places[group.targets] = np.arange(start, stop)
                sources = acquired_places[group.sources]
                packed.append(_PackedGroup(group, sources, slice(start, stop)))
                start = stop
            return packed, start

        projected = 0 if self.projected is None else self.projected.group_count
        on_coils, coil_lines = pack_groups(self._groups[projected:], 1 + len(positions))
        on_channels, all_lines = pack_groups(self._groups[:projected], coil_lines)
        scale = np.float32((self.grid.z.lines * self.grid.y.lines) ** -0.5)
        # Whole rows of factors let NumPy multiply long runs, not one line's coils at a time.
        factors = (scale * self._ramp(positions - self._centre))[:, None].repeat(self._coils, 1)
        return Packing(factors, on_coils, on_channels, coil_lines, all_lines, places)

    def filled(self, lines: Lines, planes: slice) -> Complexes:
        """Return the filled k-space of some planes, (x, row, coil or channel)."""
        packing, waves = self.packing(lines.positions), self.waves[planes]
        on_coils = np.empty((len(waves), packing.coil_lines, self._coils), np.complex64)
        on_coils[:, 0] = 0
        lines.scale_into(on_coils[:, 1:], planes, packing.factors)
        for group, sources, targets in packing.on_coils:
            group.fill(on_coils, sources, waves, on_coils[:, targets])
        if self.projected is None:
            return on_coils.take(packing.places, axis=1)

        projection, group_weights = self.projected.at(planes)
        on_channels = np.empty((len(waves), packing.all_lines, projection.shape[-1]), np.complex64)
        np.matmul(on_coils, projection, out=on_channels[:, : packing.coil_lines])
        for packed, weights in zip(packing.on_channels, group_weights, strict=True):
            fill_planes(on_coils, packed.sources, weights, on_channels[:, packed.targets])
        return on_channels.take(packing.places, axis=1)

    def _weighted(self, work: Complexes, weights: Reals) -> Complexes:
        """Return a copy of the work array, times the (z, y) weight of each line."""
        factors = np.zeros(work.shape[1:], np.float32)
        nonzero = weights != 0
        factors[self.rows(np.argwhere(nonzero))] = weights[nonzero, None]
        return (as_real(work) * factors.repeat(2, axis=1)).view(work.dtype)

    def _transformed(self, work: Complexes) -> Complexes:
        """Turn the work array into spectra, in place."""
        outer, inner = self.grid.outer, self.grid.inner
        work = work.reshape(len(work), outer.padded, self._stride, -1)[:, :, : inner.padded]
        if outer.padded > 1:
            work = scipy.fft.ifft(work, axis=1, norm="forward", overwrite_x=True)
        return work[:, : outer.size]


def filler_for(grid: Grid, links: Links) -> Filler:
    """Return the filler that applies `links` on every coil. The store keeps it for reuse."""
    key = ("filler", grid)
    return STORE.get(links, key, lambda: Filler(grid, links), lambda filler: filler.nbytes)


def channel_filler_for(model: Model, for_image: bool = False) -> Filler:
    """Return the filler whose spectra `model.combination.combine` takes. The store keeps it.

    Args:
        model: The weights and the coil combination.
        for_image: Whether it is to make whole images. Otherwise a slice of a multiband group gets
            a light filler for checks on a few planes, since a `GroupFiller` holds its weights.
    """
    on_coils = filler_for(model.grid, model.links)
    projection = model.combination.projection
    if projection is None:
        return on_coils
    few_planes = model.links.slices > 1 and not for_image
    # The links own it, not the model, since many models share their links and their combination.
    return STORE.get(
        model.links,
        ("channel filler", model.grid, model.combination, few_planes),
        lambda: on_coils.on_channels(projection[:, None], few_planes),
        lambda filler: filler.nbytes,
    )
