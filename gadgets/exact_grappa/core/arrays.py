"""Array types, and the small array helpers that the whole package shares.

The types name only the kind of element. Shapes are given in the docstrings, as in (z, y).

Several helpers save time in the same way: a real matrix times complex data needs half the
multiplications of a complex product, if the data are viewed as pairs of real numbers.
"""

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
    """Return exp(2 pi i a b) for every a in `first` and b in `second`, (a, b) complex128.

    With positions as fractions of the field of view and whole frequencies, this is the matrix of
    an inverse Fourier transform.
    """
    return np.exp(2j * np.pi * np.outer(first, second))


def real_waves(phases: Complexes) -> Reals:
    """Return sines and cosines that span the same functions as a set of complex waves.

    A Fourier series can then be evaluated by a real matrix: `phases @ factors` equals
    `real_waves(phases) @ by_real_wave(factors)`.

    Args:
        phases: (x, lag): exp(2 pi i x lag), for the lags -n to n in ascending order.

    Returns:
        (x, lag): sin(2 pi x lag) for the negative lags, and cos(2 pi x lag) for the others.
    """
    return np.where(centred(phases.shape[1]) < 0, phases.imag, phases.real)


def real_wave_coefficients(factors: Complexes) -> Complexes:
    """Convert the coefficients of a Fourier series into the coefficients of its `real_waves`.

    Args:
        factors: (lag, ...): the coefficient c(lag) of each complex wave, for the lags -n to n.

    Returns:
        (lag, ...): i (c(lag) - c(-lag)) for the negative lags, then c(0), then c(lag) + c(-lag).
    """
    zero = len(factors) // 2
    negative, positive = factors[:zero], factors[:zero:-1]  # Both run from |lag| = n down to 1.
    of_sines = 1j * (negative - positive)
    of_cosines = (negative + positive)[::-1]
    return np.concatenate([of_sines, factors[[zero]], of_cosines])


def as_real(values: Complexes) -> Reals:
    """View (..., n) complex values as (..., 2 n), with real and imaginary parts alternating.

    The values are copied only if they are not contiguous.
    """
    return np.ascontiguousarray(values).view(values.real.dtype)


def apply_along(matrix: Reals, values: Complexes, axis: int) -> Complexes:
    """Multiply complex values by a real matrix along one axis, as an interpolation does.

    Args:
        matrix: (new length, old length).
        values: An array that has the old length along `axis`. The result has its precision.
        axis: Counted from 0. It must not be the last axis.
    """
    if matrix.shape == (1, 1):  # The missing axis of a 2D scan; matmul is slow at this.
        return values * matrix.item()
    leading, trailing = values.shape[:axis], values.shape[axis + 1 :]
    parts = as_real(values).reshape(*leading, values.shape[axis], 2 * math.prod(trailing))
    mixed = (matrix.astype(parts.dtype, copy=False) @ parts).view(values.dtype)
    return mixed.reshape(*leading, len(matrix), *trailing)


def real_dot(first: Complexes, second: Complexes) -> Reals:
    """Return Re sum(first conj(second)) over the last axis, which must be contiguous.

    Both arrays must have the same precision. `real_dot(a, a)` is the squared norm of a.
    """
    real = first.real.dtype
    return np.einsum("...l,...l->...", first.view(real), second.view(real))


def safe_divide(numerator: NDArray[Any], denominator: Reals, otherwise: float = 0) -> NDArray[Any]:
    """Divide, giving `otherwise` where the denominator is not positive."""
    positive = denominator > 0
    if positive.all():  # Masked divisions are slow, and so are complex ones.
        if np.iscomplexobj(numerator) and numerator.real.dtype == denominator.dtype:
            return numerator * (1 / denominator)
        return numerator / denominator
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    result = np.full(shape, otherwise, np.result_type(numerator, denominator))
    return np.divide(numerator, denominator, out=result, where=positive)


def unit_phase(values: Complexes) -> Complexes:
    """Return values / |values|, and 1 where a value is zero."""
    return safe_divide(values, np.abs(values), otherwise=1)


def indices_by_label(labels: Ints) -> list[Ints]:
    """Return the indices that share each distinct label, in ascending order of label.

    For example, the labels [7, 2, 7] give [[1], [0, 2]].
    """
    if len(labels) == 0:
        return []
    order = np.argsort(labels, kind="stable")
    label_changes = np.flatnonzero(np.diff(labels[order])) + 1
    return np.split(order, label_changes)


def distinct_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """Find the distinct rows of an (n, m) array.

    This is `np.unique(rows, axis=0, return_inverse=True)`, which sorts records and is therefore
    ten times slower.

    Returns:
        The distinct rows in lexical order, and (n,) the index of each given row among them.
    """
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    labels = np.empty(len(rows), np.intp)
    labels[order] = np.cumsum(is_new) - 1
    return ordered[is_new], labels


def outer_product_sum(data: Complexes) -> Complexes:
    """Return the sum of a a^H over the coil vectors a of (..., coil) data.

    The result is (coil, coil) complex128. Divide it by the number of vectors for a covariance.
    """
    # The product of the real view with itself is symmetric, which halves the work.
    parts = as_real(data.reshape(-1, data.shape[-1])).astype(float, copy=False)
    sums = parts.T @ parts
    re, im = slice(0, None, 2), slice(1, None, 2)
    return sums[re, re] + sums[im, im] + 1j * (sums[im, re] - sums[re, im])


def weakest_power(samples: Complexes) -> float:
    """Return the mean power of the weakest quarter of the principal components of the coils.

    Signal gathers in the strong components. So for (..., coil) samples with equal, independent
    noise in all channels, this estimates the noise power of one sample.
    """
    ascending = np.linalg.eigvalsh(outer_product_sum(samples)) / samples[..., 0].size
    return float(ascending[: math.ceil(len(ascending) / 4)].mean())
