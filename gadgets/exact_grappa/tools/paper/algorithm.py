"""The algorithm of Rabanillo-Viloria et al. (arXiv 1803.03103), step by step, for small sizes.

The package itself uses `core.propagation.lags`, which gives the same numbers far sooner. This
module is the reference that tests and benchmarks compare it with. The steps are numbered as in the
paper's "Summary of the procedure", and names such as Gamma_2 and b are the paper's too.

The algorithm follows the noise covariance Gamma = E[n n^H] through GRAPPA, and then through the
inverse FFT along one axis at a time. A *column* runs along ky, a *row* along kz, and a *layer*
along kx. A *kernel* is the set of weights with which one acquired line feeds one missing line. It
has a (coil, coil) matrix for each *tap*, which is an offset along kx.

The pseudo-covariance C = E[n n^T] takes a transpose wherever Gamma takes a conjugate transpose.
The argument `pseudo` selects C throughout. A shift doubles the phase of C where that of Gamma
cancels, so shifted columns are merged only for Gamma.

Unlike the paper, this keeps both triangles of each coil matrix. The noise covariance is taken as
known, so there is no correction for a short prescan.
"""

import math
from collections import defaultdict
from itertools import product
from typing import NamedTuple

import numpy as np

from exact_grappa.common.limits import MAX_ARRAY_BYTES, check_limit
from exact_grappa.core.arrays import Complexes, Reals, centred, phasors, safe_divide
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Axis

_IDENTITY_KERNEL = -1
"""Stands for the kernel through which an acquired line feeds itself. Real kernels count from 0."""


class _SharedSource(NamedTuple):
    """One acquired line that feeds two reconstructed lines, and so correlates their noise.

    It is one term of the sum in the paper's Gamma_1. The first line lies in the column that is
    being described, and the other line lies in the same column or in a nearby one.

    Attributes:
        distance: The other line's kz less the first line's.
        y: The first line's ky.
        other_y: The other line's ky.
        kernel: The kernel through which the source feeds the first line.
        other_kernel: The kernel through which the source feeds the other line.
        variance: The source's relative noise variance.
    """

    distance: int
    y: int
    other_y: int
    kernel: int
    other_kernel: int
    variance: float


ColumnPattern = tuple[_SharedSource, ...]
"""The paper's "reconstruction pattern" of a column: all the sources that it shares, sorted."""


class StepwiseMaps(NamedTuple):
    """The noise of the combined image. Each map is (z, y, x) float64.

    Attributes:
        gfactor: The g-factor.
        real_variance: The variance of the real part, Re(Gamma_9 + C_9) / 2.
        imaginary_variance: The variance of the imaginary part, Re(Gamma_9 - C_9) / 2.
        part_covariance: The covariance of the two parts, Im(C_9 - Gamma_9) / 2.
    """

    gfactor: Reals
    real_variance: Reals
    imaginary_variance: Reals
    part_covariance: Reals


def unique_columns(model: Model, pseudo: bool = False) -> list[tuple[ColumnPattern, list[int]]]:
    """Step 1: group the columns whose patterns are the same but for a shift along ky.

    Returns:
        Each unique pattern, with the kz of every column that has it.
    """
    patterns = _column_patterns(model)
    if pseudo:
        return [(pattern, [z]) for z, pattern in enumerate(patterns)]
    length = model.grid.y.lines
    # The shift is circular, which only an FFT of the column's own length ignores.
    is_zero_padded = model.grid.y.padded != length
    shifts = range(1) if is_zero_padded else range(length)

    columns_by_pattern = defaultdict(list)
    for z, pattern in enumerate(patterns):
        # The least of a pattern's shifts is the same for all its shifted copies.
        representative = min(_shifted(pattern, shift, length) for shift in shifts)
        columns_by_pattern[representative].append(z)
    return list(columns_by_pattern.items())


def _column_patterns(model: Model) -> list[ColumnPattern]:
    """Return the pattern of the column at each kz."""
    links = model.links
    acquired = np.argwhere(model.sampling.mask).tolist()
    fed_lines = {(z, y): [(z, y, _IDENTITY_KERNEL)] for z, y in acquired}
    for source, (z, y), kernel in zip(
        links.source.tolist(), links.target.tolist(), links.kernel.tolist(), strict=True
    ):
        fed_lines[tuple(source)].append((z, y, kernel))

    columns: list[list[_SharedSource]] = [[] for _ in range(model.grid.z.lines)]
    for source, lines in fed_lines.items():
        variance = float(model.sampling.variance[source])
        for (z, y, kernel), (other_z, other_y, other_kernel) in product(lines, repeat=2):
            shared = _SharedSource(other_z - z, y, other_y, kernel, other_kernel, variance)
            columns[z].append(shared)
    return [tuple(sorted(column)) for column in columns]


def _shifted(pattern: ColumnPattern, shift: int, length: int) -> ColumnPattern:
    """Shift a pattern circularly along its column of `length` lines."""
    moved = (
        shared._replace(y=(shared.y + shift) % length, other_y=(shared.other_y + shift) % length)
        for shared in pattern
    )
    return tuple(sorted(moved))


def _column_blocks(model: Model, pattern: ColumnPattern, pseudo: bool) -> dict[int, Complexes]:
    """Step 2: return the sub-blocks b of Gamma_2, a column's covariance with its neighbours.

    Each entry is Gamma_1 = sum over the shared sources of W G W'^H, where G is the covariance of
    one sample, and W and W' are the weights of the two points.

    Returns:
        For each distance along kz, an array (ky, other ky, lag along kx, coil, coil).
    """
    taps, coils, length = model.links.taps, model.coils, model.grid.y.lines
    sample_covariance = model.pseudo_covariance if pseudo else model.covariance
    assert sample_covariance is not None
    identity = np.zeros((taps, coils, coils), complex)
    identity[taps // 2] = np.eye(coils)

    def weights(kernel: int) -> Complexes:
        if kernel == _IDENTITY_KERNEL:
            return identity
        return model.links.weights[kernel].astype(complex)

    block_shape = (length, length, 2 * taps - 1, coils, coils)
    blocks: dict[int, Complexes] = defaultdict(lambda: np.zeros(block_shape, complex))
    for shared in pattern:
        left = weights(shared.kernel) @ sample_covariance * shared.variance
        right = _second_factor(weights(shared.other_kernel), pseudo)
        by_lag = blocks[shared.distance][shared.y, shared.other_y]
        # Two points read the same sample where kx + tap = other kx + other tap.
        for tap, other_tap in product(range(taps), repeat=2):
            by_lag[taps - 1 + other_tap - tap] += left[tap] @ right[other_tap].T
    return blocks


def _second_factor(values: Complexes, pseudo: bool) -> Complexes:
    """Conjugate the second factor of a product for Gamma, and leave it as it is for C."""
    return values if pseudo else values.conj()


def _diagonal_after_ifft(blocks: Complexes, axis: Axis, pseudo: bool) -> Complexes:
    """Return the diagonal of F b F^H, or of F b F^T for C, where F is the inverse FFT of an axis.

    The blocks b are (k, other k, ...), and the result is (voxel, ...). Later steps never mix
    different voxels of this axis, so they need nothing but the diagonal.
    """
    fourier = phasors(axis.positions, centred(axis.lines)) / np.sqrt(axis.lines)
    left_product = np.tensordot(fourier, blocks, 1)
    return np.einsum("vk...,vk->v...", left_product, _second_factor(fourier, pseudo))


def _check_size(model: Model, lag_count: int) -> None:
    """Refuse a model for which the largest array, of complex128 coil matrices, would not fit."""
    lines_y, lines_z = model.grid.y.lines, model.grid.z.lines
    block_matrices = lines_y * lines_z * max(lines_y, lines_z) * lag_count
    matrices = max(math.prod(model.shape), block_matrices)
    nbytes = 16.0 * matrices * model.coils**2
    check_limit("the stepwise algorithm's size in bytes", nbytes, MAX_ARRAY_BYTES)


def stepwise_coil_covariance(model: Model, pseudo: bool = False) -> Complexes:
    """Steps 1 to 8: return the covariance of the coil images in each voxel.

    Returns:
        Gamma_8, or C_8 if `pseudo`, as (z, y, x, coil, coil) complex128.

    Raises:
        ExactGrappaError: The model is too large for this algorithm.
    """
    grid, coils = model.grid, model.coils
    kx_lags = centred(2 * model.links.taps - 1)
    _check_size(model, len(kx_lags))
    if pseudo and model.pseudo_covariance is None:
        return np.zeros((*model.shape, coils, coils), complex)

    # Steps 3 and 4: the column iFFT gives Gamma_3, whose diagonals make up the rows' Gamma_4.
    rows = np.zeros((grid.z.lines, grid.z.lines, grid.y.size, len(kx_lags), coils, coils), complex)
    for pattern, columns in unique_columns(model, pseudo):
        for distance, block in _column_blocks(model, pattern, pseudo).items():
            other_columns = np.add(columns, distance)
            rows[columns, other_columns] = _diagonal_after_ifft(block, grid.y, pseudo)

    # Steps 5 and 6: the row iFFT gives Gamma_5, whose diagonals are the layers' vectors u.
    layers = _diagonal_after_ifft(rows, grid.z, pseudo)  # (z, y, lag, coil, coil)

    # Steps 7 and 8: Gamma_6 is circulant, so it is a sum of shift matrices with u as their
    # coefficients. The layer iFFT is applied to the shift matrices.
    identity = np.eye(grid.planes, dtype=complex)
    shift_matrices = np.stack([np.roll(identity, lag, axis=0) for lag in kx_lags], axis=-1)
    along_x = _diagonal_after_ifft(shift_matrices, grid.x, pseudo) * model.plane_variance[:, None]
    return np.einsum("xu,zyuij->zyxij", along_x, layers, optimize=True)


def stepwise_maps(model: Model) -> StepwiseMaps:
    """Run all the steps, for a model with a linear coil combination m.

    Step 9 combines the coils: Gamma_9 = m^T Gamma_8 conj(m), and C_9 = m^T C_8 m. Then
    g = sqrt(var / (var_full R_eff)), where var_full is the variance of the fully sampled image.
    """
    all_planes = slice(0, model.grid.planes)
    vectors = model.combination.slab(model.grid, all_planes).vectors()
    combination = vectors.swapaxes(0, 2).astype(complex)  # (z, y, x, coil)

    def combined(coil_matrices: Complexes, pseudo: bool) -> Complexes:
        row, column = combination[..., None, :], _second_factor(combination, pseudo)[..., None]
        return (row @ coil_matrices @ column)[..., 0, 0]

    gamma_9 = combined(stepwise_coil_covariance(model, pseudo=False), pseudo=False)
    c_9 = combined(stepwise_coil_covariance(model, pseudo=True), pseudo=True)
    real_variance = (gamma_9 + c_9).real / 2
    imaginary_variance = (gamma_9 - c_9).real / 2

    # A fully sampled scan acquires the support: all the lines that this scan acquires or fills.
    sampling = model.sampling
    line_factor = sampling.support.mean() * sampling.variance[sampling.mask].mean()
    sample_variance = combined(model.covariance, pseudo=False).real
    full_variance = line_factor * sample_variance * model.plane_variance
    gfactor = np.sqrt(
        safe_divide(real_variance + imaginary_variance, full_variance * model.acceleration)
    )
    return StepwiseMaps(gfactor, real_variance, imaginary_variance, (c_9 - gamma_9).imag / 2)
