"""How the noise of a line is correlated along x, where the readout is no plain FFT."""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.core.coils.prewhitening import square_root


@dataclass(frozen=True, eq=False)
class Correlation:
    """E[n(x) conj(n(x'))] of each line, over the standard deviations of the two planes."""

    matrix: Complexes
    """(x, x), Hermitian, with ones on its diagonal."""
    mirrored: Bools | None = None
    """(z, y): the lines that ran through k-space the other way, and so have its conjugate."""
    phase: Reals | None = None
    """(z, y, x): the phase that each line was then given, as by ghost correction."""

    def applied(self, values: Complexes, positions: Ints, planes: Ints | None = None) -> Complexes:
        """Multiply the lines at (line, 2) `positions` by their matrices, giving (x, line, coil).

        `values` is (plane, line, coil), and the lines are zero outside those `planes`.
        """
        given = np.arange(len(self.matrix)) if planes is None else planes
        at = tuple(positions.T)
        turn = np.ones((len(self.matrix), 1, 1), values.dtype)
        if self.phase is not None:
            turn = np.exp(1j * self.phase[at].T.astype(float)).astype(values.dtype)[..., None]
        matrix, values = self.matrix[:, given].astype(values.dtype), values * turn[given].conj()
        result = np.tensordot(matrix, values, 1)
        if self.mirrored is not None and (other := self.mirrored[at]).any():
            result[:, other] = np.tensordot(matrix.conj(), values[:, other], 1)
        return result * turn

    def root(self) -> "Correlation":
        """Return what gives white noise this correlation."""
        return replace(self, matrix=square_root(self.matrix))
