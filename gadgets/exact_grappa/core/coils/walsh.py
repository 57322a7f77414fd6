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
from exact_grappa.core.coils.subspace import FLOOR, signal_subspace
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.grid import Grid

_SMOOTHING = 0.6
"""The decay length of the patch, in nodes. Its long tail lets air take its vectors from the
object nearby, instead of from the noise that they will combine."""
_ITERATIONS = 12
_OBJECT = 0.1
"""Nodes above this share of the brightest ones' size are the object."""


def _aligning_phases(overlaps: Complexes, axis: int) -> Complexes:
    """Return the phase factors that align a row of vectors, given each one's overlap with the next.

    Two vectors are aligned if their overlap is real and positive. Interpolation between aligned
    vectors cannot cancel.
    """
    shape = list(overlaps.shape)
    shape[axis] = 1
    first = np.ones(shape, overlaps.dtype)
    return np.cumprod(np.concatenate([first, unit_phase(overlaps)], axis), axis)


def _aligned(vectors: Complexes, axis: int) -> Complexes:
    """Return (..., channel) vectors with their phases aligned along an axis."""
    row = np.moveaxis(vectors, axis, 0)
    overlaps = np.einsum("...l,...l->...", row[:-1], row[1:].conj())
    phases = np.moveaxis(_aligning_phases(overlaps, 0), 0, axis)
    return vectors * phases[..., None]


def _sum_of_products(first: Complexes, second: Complexes) -> Complexes:
    return (first[..., None, :] @ second[..., None])[..., 0, 0]


def _node_products(
    vectors: Complexes, conjugate: Complexes, metric: Complexes, outer: LinearInterpolation
) -> tuple[Reals, Complexes]:
    """Return the products c^T M conj(c') of the inner nodes, at every voxel of the outer axis.

    The products are taken at the outer nodes and then interpolated, which is exact.

    Args:
        vectors: c, (x, outer node, inner node, channel).
        conjugate: conj(c).
        metric: The Hermitian M of each plane, (x, channel, channel).
        outer: The interpolation along the outer axis.

    Returns:
        Each inner node's product with itself, (x, outer, inner node), and its product with the
        next inner node, (x, outer, inner node - 1).
    """
    rows = vectors.reshape(len(vectors), -1, vectors.shape[-1])
    weighted = (rows @ metric).reshape(vectors.shape)
    with_itself = outer.hermitian_form(
        real_dot(weighted, vectors).swapaxes(1, 2),
        real_dot(weighted[:, :-1], vectors[:, 1:]).swapaxes(1, 2),
    )
    left, right = weighted[:, :, :-1], conjugate[:, :, 1:]
    crossed = _sum_of_products(left[:, :-1], right[:, 1:])
    crossed += _sum_of_products(left[:, 1:], right[:, :-1])
    at_outer_nodes = np.concatenate([_sum_of_products(left, right), crossed], axis=1)
    return with_itself.swapaxes(1, 2), mix(outer.product_shares, at_outer_nodes, 1)


@dataclass(frozen=True, eq=False)
class WalshCombination(Combination):
    """m = conj(G^-1 s) / (s^H G^-1 s), where G is the noise covariance.

    To get a voxel's sensitivity s, `basis` and `vectors` are interpolated and multiplied. The
    product is scaled to unit norm, and turned so that its overlap with `phase_coil` is positive.

    Attributes:
        vectors: The sensitivities' coordinates in `basis`, with phases aligned along x,
            (x node, y node, z node, channel) complex64.
        basis: The directions that the signal takes at each x, (x node, coil, channel) complex64.
        precision: G^-1, up to a factor, (coil, coil) complex64.
        phase_coil: The virtual coil whose phase the image takes, (coil,) complex64.
    """

    adaptive = True

    vectors: Complexes
    basis: Complexes
    precision: Complexes
    phase_coil: Complexes

    @cached_property
    def projection(self) -> Complexes:
        """conj(G^-1 basis), (x node, coil, channel)."""
        return (self.precision @ self.basis).conj()

    def slab(self, grid: Grid, planes: slice) -> InterpolatedSlab:
        """Return m on some x planes of the output grid.

        No vector is formed for a single voxel. The norm of s and its gain s^H G^-1 s are quadratic
        forms, so they follow exactly from the products of neighbouring nodes.
        """
        outer, inner = node_interpolation(grid.outer), node_interpolation(grid.inner)
        vectors, basis, projection = self._on_planes(grid, planes)
        vectors = _aligned(np.ascontiguousarray(grid.oriented(vectors)), 1)
        conjugate, transposed_basis = vectors.conj(), basis.swapaxes(1, 2)

        norms, overlaps = _node_products(vectors, conjugate, transposed_basis @ basis.conj(), outer)
        gains, cross_gains = _node_products(
            vectors, conjugate, transposed_basis @ projection, outer
        )
        # The inner nodes are aligned anew for each voxel of the outer axis.
        phases = _aligning_phases(overlaps, 2)
        conjugate_phases = phases.conj()
        cross_gains *= phases[..., :-1] * conjugate_phases[..., 1:]
        squared_norm = inner.hermitian_form(norms, abs(overlaps))
        gain = inner.hermitian_form(gains, cross_gains.real)
        magnitude = ratio(np.sqrt(np.maximum(squared_norm, 0)), gain)

        rows = vectors.reshape(len(vectors), -1, vectors.shape[-1])
        in_phase_coil = rows @ (self.phase_coil.conj() @ basis)[..., None]
        phase_nodes = phases * mix(outer.matrix, in_phase_coil.reshape(vectors.shape[:3]), 1)

        nodes = mix(outer.matrix, conjugate, 1)
        nodes *= conjugate_phases[..., None]
        return InterpolatedSlab(grid, nodes, inner, magnitude, phase_nodes, projection)

    def _on_planes(self, grid: Grid, planes: slice) -> list[Complexes]:
        """Interpolate `vectors`, `basis` and `projection` along x."""
        shares = node_interpolation(grid.x).matrix[planes]
        used = np.flatnonzero(shares.any(axis=0))
        return [
            mix(shares[:, used], at_nodes[used], 0)
            for at_nodes in (self.vectors, self.basis, self.projection)
        ]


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
