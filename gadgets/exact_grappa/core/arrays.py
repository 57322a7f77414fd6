"""Array types, and the few array helpers that several modules share."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]
Reals = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]


def centred(length: int) -> Ints:
    """Return the indices of an axis counted from its centre, `length // 2`."""
    return np.arange(length) - length // 2


def phasors(first: Ints | Reals, second: Ints | Reals) -> Complexes:
    """Return exp(2 pi i a b) for every pair, (first, second) complex128."""
    return np.exp(2j * np.pi * np.outer(first, second))


def real_waves(phases: Complexes) -> Reals:
    """Return the sines before the middle of (x, lag) centred phasors, and the cosines from it."""
    return np.where(centred(phases.shape[1]) < 0, phases.imag, phases.real)


def by_real_wave(factors: Complexes) -> Complexes:
    """Turn the (lag, ...) factors of centred phasors into those of their `real_waves`."""
    middle = len(factors) // 2
    before, after = factors[:middle], factors[:middle:-1]
    return np.concatenate([1j * (before - after), factors[[middle]], (before + after)[::-1]])


def as_real(values: Complexes) -> Reals:
    """View (..., n) complex as (..., 2 n) real, so that real factors cost half as much."""
    return np.ascontiguousarray(values).view(values.real.dtype)


def mix(matrix: Reals, values: Complexes, axis: int) -> Complexes:
    """Apply a real (new, old) matrix along an axis of `values` other than the last."""
    if matrix.shape == (1, 1):  # The missing axis of a 2D scan; matmul is slow at this.
        return values * matrix.item()
    trailing = 2 * math.prod(values.shape[axis + 1 :])
    flat = as_real(values).reshape(*values.shape[: axis + 1], trailing)
    mixed = (matrix.astype(flat.dtype, copy=False) @ flat).view(values.dtype)
    return mixed.reshape(*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])


def real_dot(first: Complexes, second: Complexes) -> Reals:
    """Return Re sum(first conj(second)) over the last axis, which must be contiguous."""
    real = first.real.dtype
    return np.einsum("...l,...l->...", first.view(real), second.view(real))


def ratio(numerator: NDArray[Any], denominator: Reals, otherwise: float = 0) -> NDArray[Any]:
    """Divide, giving `otherwise` where the denominator is not positive."""
    if (positive := denominator > 0).all():  # Masked and complex divisions are slow.
        cheap = np.iscomplexobj(numerator) and numerator.real.dtype == denominator.dtype
        return numerator * (1 / denominator) if cheap else numerator / denominator
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    result = np.full(shape, otherwise, np.result_type(numerator, denominator))
    return np.divide(numerator, denominator, out=result, where=positive)


def unit_phase(values: Complexes) -> Complexes:
    """Return values / |values|, and 1 at zeros."""
    return ratio(values, np.abs(values), otherwise=1)


def groups(labels: Ints) -> list[Ints]:
    """Return the indices that share each distinct label, in ascending order of label."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """Return the distinct rows of (n, m) in lexical order, and each row's index among them."""
    # np.unique(axis=0) sorts records, which is ten times slower.
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    starts = np.ones(len(rows), bool)
    starts[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.cumsum(starts) - 1
    return ordered[starts], labels


def signal_covariance(data: Complexes) -> Complexes:
    """Return the sum of a a^H over (..., coil) samples, in complex128."""
    # Real and symmetric: half the work.
    parts = as_real(data.reshape(-1, data.shape[-1])).astype(float, copy=False)
    sums = parts.T @ parts
    return sums[::2, ::2] + sums[1::2, 1::2] + 1j * (sums[1::2, ::2] - sums[::2, 1::2])


def weakest_power(samples: Complexes) -> float:
    """Return the power of the weakest quarter of the principal components of (..., coil)."""
    values = np.linalg.eigvalsh(signal_covariance(samples)) / samples[..., 0].size
    return float(values[: -(-len(values) // 4)].mean())
