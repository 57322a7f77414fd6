"""Apply a model: fill the missing lines, transform and combine, one slab of x planes at a time."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from exact_grappa.common.threads import SLAB_BYTES, for_each, slabs, thread_count
from exact_grappa.core.arrays import (
    Complexes,
    Ints,
    Reals,
    as_real,
    centred,
    distinct_rows,
    groups,
    mix,
)
from exact_grappa.core.coils.combination import coil_images
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines, among

_FEW_TARGETS = 6
"""For fewer lines than this, summing the taps into weights for each plane does not pay."""
_GATHER_BYTES = 2**19
_SLAB_BYTES_PER_BLOCK = 2**17
_MOST_SLAB_BYTES = 2**28


@dataclass(frozen=True, eq=False)
class _Block:
    """Missing lines that share their weights."""

    targets: Ints
    """(line,): rows of the work array."""
    sources: Ints
    """(line, source): rows of the work array."""
    weights: Complexes
    """(wave, source * coil in, coil out): the taps, as factors of real waves along x."""

    def fill(self, work: Complexes, acquired: Complexes, waves: Reals) -> None:
        """Fill the targets in `work` from `acquired`, both (x, row, coil); `waves` is (x, wave)."""
        planes, _, coils = work.shape
        count, inputs, _ = self.weights.shape
        if len(self.targets) < _FEW_TARGETS:
            products = acquired.take(self.sources, axis=1).reshape(-1, inputs) @ self.weights
            by_wave = as_real(products).reshape(count, planes, -1).swapaxes(0, 1)
            work[:, self.targets] = (
                (waves[:, None] @ by_wave).view(work.dtype).reshape(planes, -1, coils)
            )
            return
        weights = mix(waves, self.weights, 0)
        step = max(256, _GATHER_BYTES // (planes * inputs * 8))
        for start in range(0, len(self.targets), step):
            sources = acquired.take(self.sources[start : start + step], axis=1)
            filled = sources.reshape(planes, -1, inputs) @ weights
            work[:, self.targets[start : start + step]] = filled


def _as_real_waves(weights: Complexes) -> Complexes:
    """Turn (tap, ...) into factors of the sines before the middle tap, and the cosines from it."""
    middle = len(weights) // 2
    before, after = weights[:middle], weights[:middle:-1]
    return np.concatenate([1j * (before - after), weights[[middle]], (before + after)[::-1]])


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
        phases = links.tap_phases(grid.x.positions)
        self._waves = np.where(centred(links.taps) < 0, phases.imag, phases.real).astype(np.float32)
        self._blocks = self._sorted_blocks(links)
        self._rewrites = among(links.target, links.source).any()

    def _rows(self, positions: Ints) -> Ints:
        strides = (self._stride, 1) if self.grid.swapped else (1, self._stride)
        return ((positions - self._centre) % self._padded) @ np.array(strides)

    def _ramp(self, frequencies: Ints) -> Complexes:
        return np.exp(-2j * np.pi * (frequencies @ self._slope)).astype(np.complex64)

    def _sorted_blocks(self, links: Links) -> list[_Block]:
        steps = links.target - links.source
        entries, entry = distinct_rows(np.column_stack([links.kernel, steps]))
        targets, sources = self._rows(links.target), self._rows(links.source)
        order = np.lexsort((entry, targets))
        _, firsts, counts = np.unique(targets[order], return_index=True, return_counts=True)
        ramp = self._ramp(entries[:, 1:])[:, None, None]
        blocks = []
        for alike in groups(counts):
            members = order[firsts[alike, None] + np.arange(counts[alike[0]])]
            recipes, labels = distinct_rows(entry[members])
            for recipe, rows in zip(recipes, groups(labels), strict=True):
                weights = links.weights[entries[recipe, 0]].transpose(1, 0, 3, 2) * ramp[recipe]
                weights = np.ascontiguousarray(_as_real_waves(weights), np.complex64)
                blocks.append(
                    _Block(
                        targets[members[rows, 0]],
                        sources[members[rows]],
                        weights.reshape(links.taps, -1, self._coils),
                    )
                )
        return blocks

    def slabs(self) -> list[slice]:
        """Return runs of planes: thin for the cache, but thick enough to amortize many blocks."""
        plane = self.grid.outer.padded * self._stride * self._coils * 8
        budget = min(SLAB_BYTES + _SLAB_BYTES_PER_BLOCK * len(self._blocks), _MOST_SLAB_BYTES)
        share = max(SLAB_BYTES, -(-self.grid.planes // thread_count()) * plane)
        return slabs(self.grid.planes, plane, min(budget, share))

    def _filled(self, lines: Lines, planes: slice) -> Complexes:
        """Return the work array for some planes, (x, row, coil)."""
        acquired = lines.slab(planes)
        scale = np.float32((self.grid.z.lines * self.grid.y.lines) ** -0.5)
        acquired *= (scale * self._ramp(lines.positions - self._centre))[:, None]
        shape = (len(acquired), self.grid.outer.padded * self._stride, self._coils)
        work = np.zeros(shape, np.complex64)
        work[:, self._rows(lines.positions)] = acquired
        sources = work.copy() if self._rewrites else work
        for block in self._blocks:
            block.fill(work, sources, self._waves[planes])
        return work

    def filled_lines(self, lines: Lines, positions: Ints) -> Lines:
        """Return the acquired or filled lines at (line, 2) `positions`."""
        result = np.empty((self.grid.planes, len(positions), self._coils), np.complex64)
        scale = (self.grid.z.lines * self.grid.y.lines) ** 0.5
        undo = scale * self._ramp(self._centre - positions)[:, None]

        def fill(planes: slice) -> None:
            result[planes] = self._filled(lines, planes)[:, self._rows(positions)] * undo

        for_each("filling", fill, self.slabs())
        return Lines(positions, (result,))

    def spectra(self, lines: Lines, planes: slice) -> Complexes:
        """Return some planes, filled, before the inner axis's FFT: (x, outer, frequency, coil)."""
        outer, inner = self.grid.outer, self.grid.inner
        work = self._filled(lines, planes).reshape(-1, outer.padded, self._stride, self._coils)
        work = work[:, :, : inner.padded]
        if outer.padded > 1:
            work = scipy.fft.ifft(work, axis=1, norm="forward", overwrite_x=True)
        return work[:, : outer.size]

    def coil_images(self, lines: Lines, planes: slice) -> Complexes:
        """Return the coil images on some planes, (x, y, z, coil) complex64."""
        return coil_images(self.spectra(lines, planes), self.grid)


_fillers: WeakKeyDictionary[Links, Filler] = WeakKeyDictionary()


def filler_for(grid: Grid, links: Links) -> Filler:
    """Return the filler of some links, which is kept for as long as they are."""
    filler = _fillers.get(links)
    if filler is None or filler.grid != grid:
        filler = _fillers[links] = Filler(grid, links)
    return filler


def reconstruct_image(model: Model, lines: Lines, magnitude: bool = False) -> NDArray[Any]:
    """Return the image of (already compressed) lines, (z, y, x) complex64 or float32."""
    filler, combination = filler_for(model.grid, model.links), model.combination
    magnitude = magnitude or not combination.linear
    image = np.empty(model.shape, np.float32 if magnitude else np.complex64)

    def reconstruct(planes: slice) -> None:
        spectra = filler.spectra(lines, planes)
        for part in slabs(len(spectra), spectra[0].nbytes):
            where = slice(planes.start + part.start, planes.start + part.stop)
            combined = combination.combine(spectra[part], model.grid, where)
            image[..., where] = (abs(combined) if magnitude else combined).T

    for_each("image", reconstruct, filler.slabs())
    return image
