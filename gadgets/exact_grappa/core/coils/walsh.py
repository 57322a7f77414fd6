"""The adaptive combination of Walsh et al. (MRM 43:682), on a coarse grid so that it is smooth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import (
    Complexes,
    Reals,
    centred,
    mix,
    phasors,
    ratio,
    real_dot,
    unit_phase,
)
from exact_grappa.core.coils.combination import Combination, InterpolatedSlab
from exact_grappa.core.coils.interpolation import (
    RESOLUTION,
    LinearInterpolation,
    node_interpolation,
    node_positions,
)
from exact_grappa.core.coils.phase_coil import choose_phase_coil, strongest_direction
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.coils.slab_memory import remembered_slab
from exact_grappa.core.coils.subspace import FLOOR, signal_subspace
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.grid import Grid

_SMOOTHING = 0.6
"""The decay length of the patch, in nodes. Its long tail lets air take its vectors from the
object nearby, instead of from the noise that they will combine."""
_ITERATIONS = 12
_OBJECT = 0.1
"""Nodes above this share of the brightest ones' size are the object."""


def _dot(first: Complexes, second: Complexes) -> Complexes:
    return np.einsum("...l,...l->...", first, second.conj())


def _turns(overlaps: Complexes, axis: int) -> Complexes:
    """Return phases that align a row of vectors, from the overlap of each with the next.

    Interpolation between aligned vectors cannot cancel.
    """
    ones = np.ones([1 if at == axis else n for at, n in enumerate(overlaps.shape)], overlaps.dtype)
    return np.cumprod(np.concatenate([ones, unit_phase(overlaps)], axis), axis)


def _aligned(vectors: Complexes, axis: int) -> Complexes:
    along = np.moveaxis(vectors, axis, 0)
    return vectors * np.moveaxis(_turns(_dot(along[:-1], along[1:]), 0), 0, axis)[..., None]


def _dot_along_outer(
    first: Complexes, conjugate: Complexes, along: LinearInterpolation
) -> Complexes:
    """Return the dot product of two interpolated (x, node, n, coil) arrays, (x, outer, n)."""

    def summed(a: Complexes, b: Complexes) -> Complexes:
        return (a[..., None, :] @ b[..., None])[..., 0, 0]

    crossed = summed(first[:, :-1], conjugate[:, 1:]) + summed(first[:, 1:], conjugate[:, :-1])
    at_nodes = np.concatenate([summed(first, conjugate), crossed], axis=1)
    return mix(np.hstack([along.squares, along.crosses]), at_nodes, 1)


@dataclass(frozen=True, eq=False)
class WalshCombination(Combination):
    """m = conj(G^-1 s) / (s^H G^-1 s), with s the interpolated unit-norm Walsh vector."""

    adaptive = True

    vectors: Complexes
    """(x node, y node, z node, channel) complex64, with phases aligned along x."""
    basis: Complexes
    """(x node, coil, channel) complex64. Both are interpolated, and s is their product."""
    precision: Complexes
    """(coil, coil) complex64: G^-1, up to a factor."""
    phase_coil: Complexes
    """(coil,) complex64: the virtual coil whose phase the image takes."""

    @cached_property
    def projection(self) -> Complexes:
        """conj(G^-1 basis), (x node, coil, channel)."""
        return (self.precision @ self.basis).conj()

    def slab(self, grid: Grid, planes: slice) -> InterpolatedSlab:
        """Return m on some x planes of the output grid."""
        nodes = min(grid.inner.lines, RESOLUTION) * self.vectors.shape[-1]
        values = grid.outer.size * (nodes + grid.inner.size) + self.basis[0].size
        return remembered_slab(self, grid, planes, self._evaluated, 8 * grid.planes * values)

    def _evaluated(self, grid: Grid, planes: slice) -> InterpolatedSlab:
        outer, inner = node_interpolation(grid.outer), node_interpolation(grid.inner)
        along_x = node_interpolation(grid.x).matrix[planes]
        near = np.flatnonzero(along_x.any(axis=0))
        c, basis, projection = (
            mix(along_x[:, near], values[near], 0)
            for values in (self.vectors, self.basis, self.projection)
        )
        c = _aligned(np.ascontiguousarray(grid.oriented(c)), 1)
        rows, conjugate = c.reshape(len(c), -1, c.shape[-1]), c.conj()
        # Their products with the conjugate give those of s with s, and with G^-1 s.
        plain, matched = (
            (rows @ (basis.swapaxes(1, 2) @ right)).reshape(c.shape)
            for right in (basis.conj(), projection)
        )
        overlaps = _dot_along_outer(plain[:, :, :-1], conjugate[:, :, 1:], outer)
        turns = _turns(overlaps, 2)
        between = _dot_along_outer(matched[:, :, :-1], conjugate[:, :, 1:], outer)
        between *= turns[..., :-1] * turns[..., 1:].conj()
        norm = inner.hermitian_form(_dot_along_outer(plain, conjugate, outer).real, abs(overlaps))
        gain = inner.hermitian_form(_dot_along_outer(matched, conjugate, outer).real, between.real)
        virtual = (rows @ (self.phase_coil.conj() @ basis)[..., None]).reshape(c.shape[:3])
        virtual = np.tensordot(turns * mix(outer.matrix, virtual, 1), inner.matrix.T, 1)
        scale = ratio(np.sqrt(np.maximum(norm, 0)), gain) * unit_phase(virtual)
        nodes = mix(outer.matrix, conjugate, 1)
        nodes *= turns.conj()[..., None]
        return InterpolatedSlab(grid, nodes, inner, scale, projection)


def _taper(count: int, peak: float) -> Reals:
    """Return a window over `count` lines whose top is at the echo, so that it keeps the echo."""
    lines = np.arange(count)
    return np.sin(np.pi * np.interp(lines, [-0.5, peak, count - 0.5], [0, 0.5, 1]))


def _coarse_images(acs: AcsBlock, grid: Grid) -> Complexes:
    """Return blurred coil images at the nodes, (x node, y node, z node, coil) complex128."""
    count, images = min(grid.planes, RESOLUTION), acs.data
    if count < grid.planes:
        # An echo off centre turns the phase along x, and a blur would cancel it.
        rows = images.reshape(grid.planes, 1, -1) * np.float32(1 / acs.peak)
        slope = np.angle((rows[1:] @ rows[:-1].conj().swapaxes(1, 2)).sum(dtype=complex))
        rows *= np.exp(-1j * slope * centred(grid.planes)).astype(np.complex64)[:, None, None]
        # The readout does not fold over, so its blur must not wrap around.
        distance = node_positions(grid.planes)[:, None] - grid.x.positions
        images = mix(np.maximum(0, 1 - abs(distance) * count), rows.reshape(images.shape), 0)
    for axis, lines, peak in zip((1, 2), (grid.z.lines, grid.y.lines), acs.echo, strict=True):
        size = images.shape[axis]
        transform = phasors(node_positions(lines), centred(size))
        if size < lines:
            transform *= _taper(size, peak)
        images = np.moveaxis(np.tensordot(transform, images, (1, axis)), 0, axis)
    return images.swapaxes(1, 2)


def fit_walsh(
    acs: AcsBlock, grid: Grid, prewhitening: Prewhitening, phase_coil: Complexes | None = None
) -> WalshCombination:
    """Estimate the combination. Volumes that share a (coil,) `phase_coil` have comparable phase."""
    if max(acs.mask.shape) > RESOLUTION:
        acs = AcsBlock.from_lines(acs.lines(), RESOLUTION)
    images = _coarse_images(acs, grid)
    images /= abs(images).max() or 1
    patches = [
        np.exp(-abs(nodes[:, None] - nodes) * len(nodes) / _SMOOTHING).astype(np.float32)
        for nodes in (node_positions(axis.lines) for axis in (grid.x, grid.y, grid.z))
    ]
    by_plane = images.reshape(len(images), -1, images.shape[-1]) @ prewhitening.forward.T
    basis = signal_subspace(by_plane, patches[0])
    white = (by_plane @ basis.conj()).astype(np.complex64).reshape(*images.shape[:3], -1)
    channels = white.shape[-1]
    overall = strongest_direction(white.reshape(-1, channels).astype(complex)).astype(np.complex64)
    local = np.empty((*white.shape, channels), np.complex64)
    vectors = np.empty_like(white)
    floor = np.float32(FLOOR) * np.outer(overall, overall.conj())

    def smooth_planes(run: slice) -> None:
        outer = white[run, ..., None] * white[run, ..., None, :].conj()
        local[run] = mix(patches[2], mix(patches[1], outer, 1), 2)

    def iterate_rows(run: slice) -> None:
        covariance = mix(patches[0], local[:, run], 0)
        covariance += floor
        # A fixed start is somewhere orthogonal to the answer, and rounding would decide there.
        strongest = np.einsum("...ll->...l", covariance).real.argmax(axis=-1)
        vector = np.take_along_axis(covariance, strongest[..., None, None], -1)[..., 0]
        for step in range(_ITERATIONS + 1):
            if step:
                vector = (covariance @ vector[..., None])[..., 0]
            if step % 2 == 0:  # Often enough to stay in range.
                length = np.sqrt(real_dot(vector, vector))[..., None]
                vector *= ratio(np.ones_like(length), length)
        vectors[:, run] = vector

    for_each("combination", smooth_planes, slabs(local.shape[0], local[0].nbytes))
    for_each("combination", iterate_rows, slabs(local.shape[1], local[:, 0].nbytes))
    basis = (prewhitening.backward @ basis).astype(np.complex64)
    s = (vectors.reshape(len(basis), -1, channels) @ basis.swapaxes(1, 2)).reshape(images.shape)
    length = np.sqrt(real_dot(s, s))[..., None]
    if phase_coil is None:
        size = np.linalg.norm(white, axis=-1)
        inside = size >= _OBJECT * np.percentile(size, 99)
        phase_coil = choose_phase_coil(
            ratio(s[inside], length[inside]), strongest_direction(images[inside])
        )
    parts = _aligned(ratio(vectors, length), 0), basis, prewhitening.precision, phase_coil
    return WalshCombination(*(part.astype(np.complex64) for part in parts))
