"""How the noise of a line is correlated along x, where the readout is more than a plain FFT.

The FFT of white noise is white. Regridding, a filter along the readout and an asymmetric echo all
make neighbouring *planes*, the positions along x, share their noise. The noise map and g do not
depend on that. The covariance between voxels and the noise of a region's mean do, and so does the
synthetic noise of pseudo-replicas.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.core.coils.prewhitening import square_root


@dataclass(frozen=True, eq=False)
class Correlation:
    """The correlation of each line's noise: E[n(x) conj(n(x'))] over both standard deviations.

    A line's own matrix is P M P^H. M is `matrix`, or its conjugate for a mirrored line, and P is
    the diagonal matrix of exp(i phase).

    Attributes:
        matrix: (x, x), Hermitian, with ones on its diagonal.
        mirrored: (z, y): the lines that ran through k-space the other way, as every second line of
            EPI does. None means that no line did.
        phase: (z, y, x): the phase in radians that each line was given afterwards, as by ghost
            correction. None means no phase.
    """

    matrix: Complexes
    mirrored: Bools | None = None
    phase: Reals | None = None

    def applied(self, values: Complexes, positions: Ints, planes: Ints | None = None) -> Complexes:
        """Multiply each line along x by its own matrix.

        Args:
            values: (plane, line, coil). The result has the same precision.
            positions: (line, 2): the (z, y) of the lines.
            planes: (plane,): the x that `values` has, if it lacks some. It is zero at the others.

        Returns:
            (x, line, coil), at every x.
        """
        if planes is None:
            planes = np.arange(len(self.matrix))
        z, y = positions.T
        if self.phase is None:
            phase_factors = np.ones((len(self.matrix), 1, 1), values.dtype)
        else:
            phase = self.phase[z, y].T.astype(float)
            phase_factors = np.exp(1j * phase).astype(values.dtype)[..., None]

        matrix = self.matrix[:, planes].astype(values.dtype)
        values = values * phase_factors[planes].conj()
        result = np.tensordot(matrix, values, 1)
        if self.mirrored is not None:
            mirrored = self.mirrored[z, y]
            if mirrored.any():
                result[:, mirrored] = np.tensordot(matrix.conj(), values[:, mirrored], 1)
        return result * phase_factors

    def root(self) -> "Correlation":
        """Return the matrix square root, whose `applied` gives white noise this correlation."""
        return replace(self, matrix=square_root(self.matrix))
