"""Cholesky solves that release the GIL.

SciPy's Python wrappers of LAPACK hold it, which would let only one core fit weights at a time. So
the same routines are called through the addresses that SciPy publishes for Cython.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack

from exact_grappa.core.arrays import Complexes

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, count: int) -> tuple[Callable[..., None], type]:
    """Return a routine of `count` arguments, and the type of its integers."""
    capsule = cython_lapack.__pyx_capi__[name]
    signature = _name(capsule)
    integer = ctypes.c_int if b" int *" in signature else ctypes.c_int64
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(_pointer(capsule, signature))
    return function, integer


def _call(name: str, *arguments: bytes | int | Complexes) -> None:
    function, integer = _routine(name, len(arguments) + 1)

    def address(value: bytes | int | Complexes) -> object:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        return ctypes.byref(integer(value)) if isinstance(value, int) else value

    info = integer(0)
    function(*map(address, arguments), ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"{name} failed with code {info.value}")


class Cholesky:
    """The factor of a Hermitian (n, n) matrix with `shift` added to its diagonal."""

    def __init__(self, matrix: Complexes, shift: float) -> None:
        # LAPACK reads this as its transpose, which is the conjugate.
        self._factor = np.array(matrix, complex, order="C")
        self._size = n = len(matrix)
        self._factor[np.diag_indices(n)] += shift
        _call("zpotrf", b"L", n, self._factor, n)

    def solve(self, right: Complexes) -> Complexes:
        """Return the solution for (n, column) right sides."""
        n, columns = self._size, right.shape[1]
        solution = np.conjugate(right, out=np.empty((n, columns), complex, order="F"))
        _call("zpotrs", b"L", n, columns, self._factor, n, solution, n)
        return solution.conj()

    def inverse_trace(self) -> float:
        """Return the trace of the inverse, to single precision."""
        unit = float(self._factor.diagonal().real.max())  # Squares can leave float32's range.
        inverse = np.triu(self._factor * (1 / unit)).astype(np.complex64)
        _call("ctrtri", b"L", b"N", self._size, inverse, self._size)
        return float(np.vdot(inverse, inverse).real) / unit**2
