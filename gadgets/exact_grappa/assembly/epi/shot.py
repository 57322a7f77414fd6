"""A shot: the lines of one excitation in EPI, known by the navigators that open it.

Navigators are echoes of alternating polarity without phase encoding. They show the phase errors
that the lines of their shot have too. In a spin-echo scan, a shot is all the lines that one train
of correction echoes serves.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.line import segments_of
from exact_grappa.assembly.readout.echo import Echo, echo_groups
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.epi.ghost import NavigatorFit
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block


@dataclass(frozen=True, eq=False)
class Navigator:
    """One phase-correction line: a navigator of EPI, or a correction echo of a spin-echo train.

    Attributes:
        echo: Where its samples lie along the readout.
        samples: (coil, sample), in ascending frequency.
        segment: Its counter segment.
        contrast: Its counter contrast.
        is_flagged: Whether it is flagged as calibration only, as those of a separate ACS are.
    """

    echo: Echo
    samples: Complexes
    segment: int
    contrast: int
    is_flagged: bool

    @property
    def role(self) -> tuple[int, int, bool]:
        """What tells it from the other correction echoes of one train."""
        return self.segment, self.contrast, self.is_flagged


def navigators_of(run: Block, is_siemens: bool, is_epi: bool) -> list[Navigator]:
    """Return copies of a run of phase-correction lines, in order. See `echo_groups`."""
    head, segments = run.head(), segments_of(run)
    is_flagged = flags.is_calibration_only(head.flags)
    by_row = {
        row: Navigator(group.echo, samples.copy(), segments[row], head.idx.contrast, is_flagged)
        for group in echo_groups(run, is_siemens, is_epi)
        for row, samples in zip(group.rows, group.samples, strict=True)
    }
    return [by_row[row] for row in sorted(by_row)]


class Shot(NamedTuple):
    """The navigators that the lines of a shot are corrected by.

    Attributes:
        navigators: In order of arrival.
        is_borrowed: Whether the navigators were acquired with another shot of the slice.
    """

    navigators: tuple[Navigator, ...]
    is_borrowed: bool

    @property
    def has_both_polarities(self) -> bool:
        """Whether it has navigators that can show a ghost phase."""
        return len({navigator.echo.reverse for navigator in self.navigators}) > 1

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
        stretch = usable[start:stop]
        echoes = np.empty((readout.planes, len(stretch), coils), np.complex64)
        for echo in dict.fromkeys(navigator.echo for navigator in stretch):
            rows = [row for row, navigator in enumerate(stretch) if navigator.echo == echo]
            samples = np.array([stretch[row].samples for row in rows])
            echoes[:, rows] = transform(readout, echo, samples)
        return NavigatorFit.of(echoes, reverse[start:stop])
