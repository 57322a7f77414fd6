"""A shot: the lines of one excitation in EPI, known by the navigators that open it.

Navigators are echoes of alternating polarity without phase encoding. They show the phase errors
that the lines of their shot have too. In a spin-echo scan, a shot is all the lines that one train
of correction echoes serves.
"""

from dataclasses import dataclass
from typing import NamedTuple

from exact_grappa.assembly.line import segments_of
from exact_grappa.assembly.readout.echo import Echo, echo_groups
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.core.arrays import Complexes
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

    def alternating_navigators(self, readout: Readout, coils: int) -> list[Navigator]:
        """Return the navigators to measure the phase errors by, or none if no two alternate.

        The longest stretch of alternating navigators is used. Of equally long ones that is the
        last, since the earlier ones are those of dummy shots.
        """
        longest: list[Navigator] = []
        stretch: list[Navigator] = []
        for navigator in self.navigators:
            if len(navigator.samples) == coils and readout.fits(navigator.echo):
                alternates = stretch and stretch[-1].echo.reverse != navigator.echo.reverse
                stretch = [*stretch, navigator] if alternates else [navigator]
                longest = max(stretch, longest, key=len)
        return longest if len(longest) > 1 else []
