"""Apply a model: fill the missing lines, transform and combine, one slab of x planes at a time."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from exact_grappa.common.threads import SLAB_BYTES, for_each, slabs, thread_count
from exact_grappa.core.arrays import Complexes, Ints, Reals, as_real, real_waves, unit_phase
from exact_grappa.core.coils.combination import coil_images
from exact_grappa.core.coils.interpolation import node_interpolation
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

_SLAB_BYTES_PER_BLOCK = 2**17
_MOST_SLAB_BYTES = 2**28


class _Arrangement(NamedTuple):
    """Lines lie side by side: zeros, the acquired ones, then the targets of each block."""

    positions: bytes
    """Those of the acquired lines."""
    factors: Complexes
    """(acquired line, coil): the FFT's scale, and the phase ramp."""
    plain: Sequence[tuple[TargetGroup, Ints, slice]]
    projected: Sequence[tuple[TargetGroup, Ints, slice]]
    """With the places of their sources and targets. The latter are filled on the channels alone."""
    ends: tuple[int, int]
    """Where the targets of each kind end."""
    order: Ints
    """(row,): the place that each row of the work array is taken from."""


class Filler:
    """Turns acquired lines into coil images.

    The work array is (x, outer, inner, coil) in the FFT's own order. A phase ramp on the acquired
    lines, matched by one on the weights, moves the wanted voxels to its start: nothing is rolled.
    """

    def __init__(self, grid: Grid, links: Links) -> None:
        self.grid = grid
        self._coils = links.weights.shape[-1]
        self._centre = np.array([grid.z.lines // 2, grid.y.lines // 2])
        self._padded = np.array([grid.z.padded, grid.y.padded])
        self._slope = np.array([grid.z.size // 2, grid.y.size // 2]) / self._padded
        self._stride = grid.inner.padded | 1  # An odd stride spreads the FFT over the cache's sets.
        self._waves = real_waves(links.tap_phases(grid.x.positions)).astype(np.float32)
        rows = self._rows(links.target), self._rows(links.source)
        self._blocks = sorted_target_groups(links, *rows, self._slope)
        self._weights: ProjectedWeights | None = None
        self._projected: Filler | None = None
        self._arranged: _Arrangement | None = None

    def projected(self, projection: Complexes | None) -> "Filler":
        """Return a filler whose "coils" are the channels of a combination's `projection`."""
        if projection is None:
            return self
        filler = self._projected
        if not (filler and filler._weights and filler._weights.projection is projection):
            filler, along_x = copy.copy(self), node_interpolation(self.grid.x).matrix
            filler._weights = ProjectedWeights(self._blocks, projection, along_x, self._waves)
            filler._projected = filler._arranged = None
            self._projected = filler
        return filler

    def _rows(self, positions: Ints) -> Ints:
        strides = (self._stride, 1) if self.grid.swapped else (1, self._stride)
        return ((positions - self._centre) % self._padded) @ np.array(strides)

    def _ramp(self, frequencies: Ints) -> Complexes:
        return np.exp(-2j * np.pi * (frequencies @ self._slope)).astype(np.complex64)

    def slabs(self) -> list[slice]:
        """Return runs of planes: thin for the cache, but thick enough to amortize many blocks."""
        plane = self.grid.outer.padded * self._stride * self._coils * 8
        budget = min(SLAB_BYTES + _SLAB_BYTES_PER_BLOCK * len(self._blocks), _MOST_SLAB_BYTES)
        share = max(SLAB_BYTES, -(-self.grid.planes // thread_count()) * plane)
        return slabs(self.grid.planes, plane, min(budget, share))

    def _arrangement(self, positions: Ints) -> _Arrangement:
        """Every slab needs it, and mostly every repetition, so the latest is kept."""
        if (known := self._arranged) and known.positions == positions.tobytes():
            return known
        ready = self._weights.count if self._weights else 0
        places = np.zeros(self.grid.outer.padded * self._stride, np.intp)
        places[self._rows(positions)] = 1 + np.arange(len(positions))
        order, start, blocks = places.copy(), 1 + len(positions), []
        for block in self._blocks[ready:] + self._blocks[:ready]:
            room = slice(start, start := start + len(block.targets))
            order[block.targets] = np.arange(room.start, room.stop)
            blocks.append((block, places[block.sources], room))
        plain, projected = blocks[: len(blocks) - ready], blocks[len(blocks) - ready :]
        scale = np.float32((self.grid.z.lines * self.grid.y.lines) ** -0.5)
        # Whole rows of factors let NumPy multiply long runs, not one line's coils at a time.
        factors = (scale * self._ramp(positions - self._centre))[:, None].repeat(self._coils, 1)
        ends = projected[0][2].start if projected else start, start
        known = _Arrangement(positions.tobytes(), factors, plain, projected, ends, order)
        self._arranged = known
        return known

    def _filled(self, lines: Lines, planes: slice) -> Complexes:
        """Return the work array for some planes, (x, row, coil)."""
        plan, waves = self._arrangement(lines.positions), self._waves[planes]
        filled = coils = np.empty((len(waves), plan.ends[0], self._coils), np.complex64)
        coils[:, 0] = 0
        lines.scale_into(coils[:, 1:], planes, plan.factors)
        for block, sources, room in plan.plain:
            block.fill(coils, sources, waves, coils[:, room])
        if self._weights:
            projection, ready = self._weights.at(planes)
            filled = np.empty((len(waves), plan.ends[1], projection.shape[-1]), np.complex64)
            np.matmul(coils, projection, out=filled[:, : plan.ends[0]])
            for (_, sources, room), weights in zip(plan.projected, ready, strict=True):
                fill_planes(coils, sources, weights, filled[:, room])
        return filled.take(plan.order, axis=1)

    def filled_lines(self, lines: Lines, positions: Ints) -> Lines:
        """Return the acquired or filled lines at (line, 2) `positions`."""
        result = np.empty((self.grid.planes, len(positions), self._coils), np.complex64)
        scale = (self.grid.z.lines * self.grid.y.lines) ** 0.5
        undo = scale * self._ramp(self._centre - positions)[:, None]

        def fill(planes: slice) -> None:
            result[planes] = self._filled(lines, planes)[:, self._rows(positions)] * undo

        for_each("filling", fill, self.slabs())
        return Lines(positions, (result,))

    def _weighted(self, work: Complexes, weights: Reals) -> Complexes:
        """Return a copy of the work array, times the (z, y) weight of each line."""
        factors, used = np.zeros(work.shape[1:], np.float32), weights != 0
        factors[self._rows(np.argwhere(used))] = weights[used, None]
        return (as_real(work) * factors.repeat(2, axis=1)).view(work.dtype)

    def spectra(self, lines: Lines, planes: slice, weights: Reals | None = None) -> Complexes:
        """Return some planes, filled, before the inner axis's FFT: (x, outer, frequency, coil).

        `weights` has a factor for each line, (z, y).
        """
        work = self._filled(lines, planes)
        return self._transformed(work if weights is None else self._weighted(work, weights))

    def each_spectra(self, lines: Lines, planes: slice, *weights: Reals) -> Iterator[Complexes]:
        """Yield the `spectra` for several weights, filling only once."""
        work = self._filled(lines, planes)
        return (self._transformed(self._weighted(work, each)) for each in weights)

    def _transformed(self, work: Complexes) -> Complexes:
        outer, inner = self.grid.outer, self.grid.inner
        work = work.reshape(len(work), outer.padded, self._stride, -1)[:, :, : inner.padded]
        if outer.padded > 1:
            work = scipy.fft.ifft(work, axis=1, norm="forward", overwrite_x=True)
        return work[:, : outer.size]

    def coil_images(self, lines: Lines, planes: slice, weights: Reals | None = None) -> Complexes:
        """Return the coil images on some planes, (x, y, z, coil) complex64."""
        return coil_images(self.spectra(lines, planes, weights), self.grid)


_fillers: WeakKeyDictionary[Links, Filler] = WeakKeyDictionary()


def filler_for(grid: Grid, links: Links) -> Filler:
    """Return the filler of some links, which is kept for as long as they are."""
    filler = _fillers.get(links)
    if filler is None or filler.grid != grid:
        filler = _fillers[links] = Filler(grid, links)
    return filler


def reconstruct_image(model: Model, lines: Lines, magnitude: bool = False) -> NDArray[Any]:
    """Return the image of (already compressed and filtered) lines, (z, y, x).

    It is complex64, or float32 if it is a magnitude or homodyne's signed real part.
    """
    combination = model.combination
    filler = filler_for(model.grid, model.links).projected(combination.projection)
    magnitude = magnitude or not combination.linear
    image = np.empty(model.shape, np.float32 if magnitude or model.homodyne else np.complex64)

    def combined(spectra: Complexes, planes: slice) -> Iterator[tuple[slice, NDArray[Any]]]:
        for part in slabs(len(spectra), spectra[0].nbytes):
            where = slice(planes.start + part.start, planes.start + part.stop)
            yield where, combination.combine(spectra[part], model.grid, where)

    def real_parts(planes: slice, *weights: Reals) -> Iterator[tuple[slice, Reals]]:
        spectra, smooth = filler.each_spectra(lines, planes, *weights)
        for part in slabs(len(spectra), spectra[0].nbytes):
            where = slice(planes.start + part.start, planes.start + part.stop)
            slab = combination.slab(model.grid, where)
            phase = unit_phase(slab.combine(smooth[part]))
            yield where, (slab.combine(spectra[part]) * phase.conj()).real

    def reconstruct(planes: slice) -> None:
        if model.line_weights is None or model.phase_weights is None:
            parts = combined(filler.spectra(lines, planes, model.line_weights), planes)
        else:
            parts = real_parts(planes, model.line_weights, model.phase_weights)
        for where, values in parts:
            image[..., where] = (abs(values) if magnitude else values).T

    for_each("image", reconstruct, filler.slabs())
    return image


def homodyne_phase(model: Model, lines: Lines) -> Complexes:
    """Return the phase that homodyne removes from the image of those lines, (z, y, x) phasors."""
    smooth = replace(model, line_weights=model.phase_weights, phase_weights=None)
    return unit_phase(reconstruct_image(smooth, lines))
