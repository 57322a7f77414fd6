"""The adaptive coil combination of Walsh et al. (MRM 43:682), which is the default.

A voxel's sensitivity s is the first eigenvector of the coil images' covariance over a patch around
it. In air, a vector from a small patch would follow the very noise that it combines, and the image
would be noisier than its maps say. So s is estimated from the ACS on a coarse grid, whose points
are called nodes, and is interpolated linearly from there.

`fit_walsh` runs once for each calibration. The image and the maps then evaluate the combination on
a slab of a few x planes at a time. Of the two phase-encoding axes, the inner one is the longer and
the outer one the shorter.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exact_grappa.common.store import STORE
from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import (
    Complexes,
    Reals,
    apply_along,
    centred,
    phasors,
    real_dot,
    safe_divide,
    unit_phase,
)
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.coils.interpolation import (
    MOST_NODES,
    LinearInterpolation,
    node_interpolation,
    node_positions,
)
from exact_grappa.core.coils.phase_coil import choose_phase_coil, strongest_direction
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.coils.slab import InterpolatedSlab
from exact_grappa.core.coils.subspace import POWER_FLOOR, signal_subspace
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.grid import Grid

_PATCH_DECAY = 0.6
"""The decay length of the exponential patch, in nodes. Its long tail lets air take its vectors from
the object nearby. A longer one would blur the sensitivities, and lose signal."""
_POWER_ITERATIONS = 12
"""Each shrinks a vector's error by the ratio of the second eigenvalue to the first. That ratio is
small wherever one vector describes the patch."""
_MOST_STORED_BYTES = 2**25
"""A combination that takes more on the output grid is not stored. This admits any slice, and the
volumes of a 3D time series. Larger volumes are seldom repeated."""
_OBJECT_LEVEL = 0.1
"""Nodes above this share of the 99th percentile of the magnitude count as the object."""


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
    return with_itself.swapaxes(1, 2), apply_along(outer.product_shares, at_outer_nodes, 1)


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

        Where all the planes take little memory, they are evaluated once and stored. The maps and
        the image of every repetition then share them.
        """
        channels = self.vectors.shape[-1]
        inner_nodes = node_interpolation(grid.inner).matrix.shape[1]
        plane_bytes = 8 * grid.outer.size * (inner_nodes * channels + grid.inner.size)
        if plane_bytes * grid.planes > _MOST_STORED_BYTES:
            return self._evaluate(grid, planes)

        def on_all_planes() -> InterpolatedSlab:
            parts = [self._evaluate(grid, part) for part in slabs(grid.planes, 4 * plane_bytes)]
            return InterpolatedSlab.joined(parts)

        stored = STORE.get(self, ("slab", grid), on_all_planes, lambda _: plane_bytes * grid.planes)
        return stored.on_planes(planes)

    def _evaluate(self, grid: Grid, planes: slice) -> InterpolatedSlab:
        """Compute m on some x planes.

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
        magnitude = safe_divide(np.sqrt(np.maximum(squared_norm, 0)), gain)

        rows = vectors.reshape(len(vectors), -1, vectors.shape[-1])
        in_phase_coil = rows @ (self.phase_coil.conj() @ basis)[..., None]
        phase_nodes = phases * apply_along(
            outer.matrix, in_phase_coil.reshape(vectors.shape[:3]), 1
        )

        nodes = apply_along(outer.matrix, conjugate, 1)
        nodes *= conjugate_phases[..., None]
        scale = unit_phase(np.tensordot(phase_nodes, inner.matrix.T, 1))
        scale *= magnitude
        return InterpolatedSlab(grid, nodes, inner, scale, projection)

    def _on_planes(self, grid: Grid, planes: slice) -> list[Complexes]:
        """Interpolate `vectors`, `basis` and `projection` along x."""
        shares = node_interpolation(grid.x).matrix[planes]
        used = np.flatnonzero(shares.any(axis=0))
        return [
            apply_along(shares[:, used], at_nodes[used], 0)
            for at_nodes in (self.vectors, self.basis, self.projection)
        ]


def _taper(count: int, echo: float) -> Reals:
    """Return a sine window over `count` lines, with its top at the line `echo`."""
    lines = np.arange(count)
    return np.sin(np.pi * np.interp(lines, [-0.5, echo, count - 0.5], [0, 0.5, 1]))


def _blurred_along_x(acs: AcsBlock, grid: Grid) -> Complexes:
    """Return the ACS at the x nodes, (x node, z, y, coil)."""
    x_nodes = min(grid.planes, MOST_NODES)
    if x_nodes == grid.planes:
        return acs.data
    # An echo off centre gives the phase a slope along x, and a blur would then cancel the signal.
    rows = acs.data.reshape(grid.planes, 1, -1) * np.float32(1 / acs.peak)
    slope = np.angle((rows[1:] @ rows[:-1].conj().swapaxes(1, 2)).sum(dtype=complex))
    rows *= np.exp(-1j * slope * centred(grid.planes)).astype(np.complex64)[:, None, None]
    # The readout does not fold over, so its blur must not wrap around.
    distance = node_positions(grid.planes)[:, None] - grid.x.positions
    triangles = np.maximum(0, 1 - abs(distance) * x_nodes)
    return apply_along(triangles, rows.reshape(acs.data.shape), 0)


def _coarse_images(acs: AcsBlock, grid: Grid) -> Complexes:
    """Return blurred coil images with a peak of 1, (x node, y node, z node, coil) complex128."""
    images = _blurred_along_x(acs, grid)
    for axis, lines, echo in zip((1, 2), (grid.z.lines, grid.y.lines), acs.echo, strict=True):
        acs_lines = images.shape[axis]
        transform = phasors(node_positions(lines), centred(acs_lines))
        if acs_lines < lines:
            transform *= _taper(acs_lines, echo)
        images = np.moveaxis(np.tensordot(transform, images, (1, axis)), 0, axis)
    peak = abs(images).max()
    if peak > 0:
        images /= peak
    return images.swapaxes(1, 2)


def _patch(lines: int) -> Reals:
    """Return the weight of each node in the patch of each node, along an axis of so many lines."""
    nodes = node_positions(lines)
    return np.exp(-abs(nodes[:, None] - nodes) * len(nodes) / _PATCH_DECAY).astype(np.float32)


def _first_eigenvectors(covariance: Complexes) -> Complexes:
    """Return the unit eigenvectors of (..., n, n) matrices by power iteration, (..., n)."""

    def normalize(vectors: Complexes) -> None:
        length = np.sqrt(real_dot(vectors, vectors))[..., None]
        vectors *= safe_divide(np.ones_like(length), length)

    # A fixed start is somewhere orthogonal to the answer, and rounding would decide there.
    strongest = np.einsum("...ll->...l", covariance).real.argmax(axis=-1)
    vectors = np.take_along_axis(covariance, strongest[..., None, None], -1)[..., 0]
    normalize(vectors)
    for step in range(1, _POWER_ITERATIONS + 1):
        vectors = (covariance @ vectors[..., None])[..., 0]
        if step % 2 == 0:  # Often enough to stay in range.
            normalize(vectors)
    return vectors


def _walsh_vectors(white: Complexes, patches: list[Reals]) -> Complexes:
    """Return the first eigenvector of the covariance over each node's patch.

    Args:
        white: Prewhitened images, (x node, y node, z node, channel) complex64. The result is alike.
        patches: The `_patch` along x, y and z.
    """
    patch_x, patch_y, patch_z = patches
    channels = white.shape[-1]
    # Where there is next to no signal, the strongest direction of the whole volume takes over.
    overall = strongest_direction(white.reshape(-1, channels).astype(complex)).astype(np.complex64)
    floor = np.float32(POWER_FLOOR) * np.outer(overall, overall.conj())
    in_plane = np.empty((*white.shape, channels), np.complex64)
    vectors = np.empty_like(white)

    def smooth_within_planes(x: slice) -> None:
        products = white[x, ..., None] * white[x, ..., None, :].conj()
        in_plane[x] = apply_along(patch_z, apply_along(patch_y, products, 1), 2)

    def smooth_along_x_and_solve(y: slice) -> None:
        covariance = apply_along(patch_x, in_plane[:, y], 0)
        covariance += floor
        vectors[:, y] = _first_eigenvectors(covariance)

    x_slabs = slabs(in_plane.shape[0], in_plane[0].nbytes)
    y_slabs = slabs(in_plane.shape[1], in_plane[:, 0].nbytes)
    for_each("combination", smooth_within_planes, x_slabs)
    for_each("combination", smooth_along_x_and_solve, y_slabs)
    return vectors


def fit_walsh(
    acs: AcsBlock,
    grid: Grid,
    prewhitening: Prewhitening,
    phase_coil: Complexes | None = None,
    *,
    all_channels: bool = False,
) -> WalshCombination:
    """Estimate Walsh's combination from the centre of an ACS.

    Args:
        acs: The calibration lines, after any compression.
        grid: The output grid.
        prewhitening: The prewhitening of the ACS's coils.
        phase_coil: The virtual coil whose phase the image takes, (coil,). Volumes that share one
            can be compared in phase. If None, one is chosen for this object.
        all_channels: Whether to keep the directions that hold next to no signal. They cost time,
            and add nothing to an image. But SENSE needs them to tell folded voxels apart.
    """
    if max(acs.mask.shape) > MOST_NODES:
        acs = AcsBlock.from_lines(acs.lines(), MOST_NODES)
    images = _coarse_images(acs, grid)
    x_nodes, coils = len(images), images.shape[-1]
    patches = [_patch(axis.lines) for axis in (grid.x, grid.y, grid.z)]

    white_planes = images.reshape(x_nodes, -1, coils) @ prewhitening.forward.T
    if all_channels:
        white_basis = np.tile(np.eye(prewhitening.channels, dtype=complex), (x_nodes, 1, 1))
    else:
        white_basis = signal_subspace(white_planes, patches[0])
    white = (white_planes @ white_basis.conj()).astype(np.complex64).reshape(*images.shape[:3], -1)
    vectors = _walsh_vectors(white, patches)

    basis = (prewhitening.backward @ white_basis).astype(np.complex64)
    on_coils = vectors.reshape(x_nodes, -1, vectors.shape[-1]) @ basis.swapaxes(1, 2)
    sensitivities = on_coils.reshape(images.shape)
    length = np.sqrt(real_dot(sensitivities, sensitivities))[..., None]
    if phase_coil is None:
        magnitude = np.linalg.norm(white, axis=-1)
        in_object = magnitude >= _OBJECT_LEVEL * np.percentile(magnitude, 99)
        unit_sensitivities = safe_divide(sensitivities[in_object], length[in_object])
        phase_coil = choose_phase_coil(unit_sensitivities, strongest_direction(images[in_object]))
    return WalshCombination(
        vectors=_aligned(safe_divide(vectors, length), 0).astype(np.complex64),
        basis=basis,
        precision=prewhitening.precision.astype(np.complex64),
        phase_coil=phase_coil.astype(np.complex64),
    )
