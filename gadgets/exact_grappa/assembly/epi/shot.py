"""A shot: the lines of one excitation, known by the navigators that open it."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from exact_grappa.assembly.readout import Echo, Readout
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.epi.ghost import Navigation


@dataclass(eq=False)
class Shot:
    """The navigators that some lines are corrected by."""

    navigators: list[tuple[Echo, Complexes]] = field(default_factory=list)
    """In order of arrival, with their (coil, sample) data."""
    repetition: int | None = None
    """That of its lines, once one has arrived."""
    borrowed: bool = False
    """Whether the navigators were acquired with other lines."""

    @property
    def nbytes(self) -> int:
        """The size of the navigators."""
        return sum(samples.nbytes for _, samples in self.navigators)

    def navigation(self, readout: Readout, coils: int) -> Navigation | None:
        """Read the longest stretch that alternates. On a tie, the earlier are of dummy shots."""
        usable = [
            (echo, samples)
            for echo, samples in self.navigators
            if len(samples) == coils and readout.takes(echo)
        ]
        reverse = np.array([echo.reverse for echo, _ in usable], bool)
        ends = [0, *np.flatnonzero(reverse[1:] == reverse[:-1]) + 1, len(usable)]
        start, stop = max(pairwise(ends), key=lambda pair: (pair[1] - pair[0], pair))
        if stop - start < 2:
            return None
        planes = [readout.transform(echo, samples[None]) for echo, samples in usable[start:stop]]
        return Navigation.of(np.concatenate(planes, axis=1), reverse[start:stop])
