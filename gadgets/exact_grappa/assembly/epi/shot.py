"""A shot: the lines of one excitation in EPI, known by the navigators that open it.

Navigators are echoes of alternating polarity without phase encoding. They show the phase errors
that the lines of their shot have too.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.epi.ghost import NavigatorFit


@dataclass(frozen=True, eq=False)
class Navigator:
    """One navigator echo, with its (coil, sample) data in ascending frequency."""

    echo: Echo
    samples: Complexes


class Shot(NamedTuple):
    """The navigators that the lines of a shot are corrected by.

    Attributes:
        navigators: In order of arrival.
        is_borrowed: Whether the navigators were acquired with another shot of the slice.
    """

    navigators: tuple[Navigator, ...]
    is_borrowed: bool

    def navigation(self, readout: Readout, coils: int) -> NavigatorFit | None:
        """Measure the phase errors, or return None if no two navigators alternate.

        The longest stretch of alternating navigators is used. Of equally long ones that is the
        last, since the earlier ones are those of dummy shots.
        """
        usable = [
            navigator
            for navigator in self.navigators
            if len(navigator.samples) == coils and readout.fits(navigator.echo)
        ]
        reverse = np.array([navigator.echo.reverse for navigator in usable], bool)
        breaks = np.flatnonzero(reverse[1:] == reverse[:-1]) + 1
        stretches = pairwise([0, *breaks, len(usable)])
        start, stop = max(stretches, key=lambda stretch: (stretch[1] - stretch[0], stretch))
        if stop - start < 2:
            return None
        echoes = [
            transform(readout, navigator.echo, navigator.samples[None])
            for navigator in usable[start:stop]
        ]
        return NavigatorFit.of(np.concatenate(echoes, axis=1), reverse[start:stop])
