"""The record of what ghost correction, or the correction echoes, did to the lines of a volume.

A phase that is the same for all coils changes no noise map. It does change how the noise of a line
is correlated along x, which a filter along the readout and the statistics between voxels need.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, Reals


class AddedPhase(NamedTuple):
    """The phase that each line of a volume was given.

    Attributes:
        positions: (line, 2): the (z, y) of each line. Averages of a line are listed one by one.
        reverse: (line,): which lines were acquired with reversed polarity.
        phase: (line, x): what was added, in radians.
        train_count: The number of echo trains that the lines came in.
    """

    positions: Ints
    reverse: Bools
    phase: Reals
    train_count: int

    def in_matrix(self, shape: tuple[int, ...]) -> Reals:
        """Return the phase of each line of a (z, y) matrix, (z, y, x)."""
        where = tuple(self.positions.T)
        total = np.zeros((*shape, self.phase.shape[1]), np.float32)
        counts = np.zeros(shape, np.float32)
        np.add.at(total, where, self.phase)
        np.add.at(counts, where, 1)  # The averages of a line have nearly the same phase.
        return total / np.maximum(counts, 1)[..., None]
