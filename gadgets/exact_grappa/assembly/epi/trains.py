"""Follow the echo trains of an EPI scan as they arrive, to know which navigators serve which lines.

A navigator's counters are often not those of its lines, except for the slice. So a line belongs to
the latest navigators of its slice.
"""

import itertools
from dataclasses import dataclass

import ismrmrd

from exact_grappa.assembly.epi.shot import Navigator, Shot, navigators_of
from exact_grappa.common.limits import check_limit
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block

_MOST_NAVIGATORS = 9
"""A shot keeps only its latest navigators. Most have three, and dummy shots may add any number."""


@dataclass(eq=False)
class OpenShot:
    """A shot that may still get navigators or lines.

    Attributes:
        number: Tells it from the other shots of the scan.
        navigators: Its own navigators, or those of the previous repetition.
        is_borrowed: Whether its navigators were acquired with another shot.
        repetition: The repetition of its lines, once one has arrived.
        lender: For lines that came before any navigator, the next shot of their slice.
    """

    number: int
    navigators: tuple[Navigator, ...] = ()
    is_borrowed: bool = False
    repetition: int | None = None
    lender: "OpenShot | None" = None

    @property
    def nbytes(self) -> int:
        """The size of its navigators."""
        return sum(navigator.samples.nbytes for navigator in self.navigators)

    def frozen(self) -> Shot:
        """Return the navigators that its lines have by now."""
        if self.lender:
            return Shot(self.lender.navigators, is_borrowed=True)
        return Shot(self.navigators, self.is_borrowed)


class EchoTrains:
    """Keeps the latest shot of each slice.

    Attributes:
        navigator_count: The number of navigators so far.
        calibration: "EPI" or "FLASH", once a line is flagged as calibration.
    """

    def __init__(self, is_siemens: bool, buffer_limit: int) -> None:
        self.navigator_count = 0
        self.calibration: str | None = None
        self._is_siemens, self._buffer_limit = is_siemens, buffer_limit
        self._latest: dict[int, OpenShot] = {}
        self._numbers = itertools.count()
        self._held_bytes = 0

    def _latest_shot(self, slice_counter: int) -> OpenShot:
        if slice_counter not in self._latest:
            self._latest[slice_counter] = OpenShot(next(self._numbers))
        return self._latest[slice_counter]

    def add_navigators(self, run: Block) -> None:
        """Take a run of navigators. If their slice has had lines since the last, a shot begins."""
        self.navigator_count += len(run)
        slice_counter = run.head().idx.slice
        shot = self._latest_shot(slice_counter)
        self._held_bytes -= shot.nbytes
        if shot.repetition is not None:
            previous, shot = shot, OpenShot(next(self._numbers))
            self._latest[slice_counter] = shot
            if not previous.navigators:
                previous.lender = shot

        added = navigators_of(run[-_MOST_NAVIGATORS:], self._is_siemens, is_epi=True)
        shot.navigators = (*shot.navigators, *added)[-_MOST_NAVIGATORS:]
        self._held_bytes += shot.nbytes
        check_limit("the buffered navigators in bytes", self._held_bytes, self._buffer_limit)

    def shot_of(
        self, run: Block, head: ismrmrd.AcquisitionHeader, is_flagged: bool
    ) -> tuple[OpenShot, int]:
        """Find the shot of a run of imaging or calibration lines.

        Args:
            run: The lines.
            head: The header of the first of them.
            is_flagged: Whether they are flagged as calibration.

        Returns:
            Their shot, and the bytes of the navigators that they are the first to keep in memory.
        """
        shot = self._latest_shot(head.idx.slice)
        navigator_bytes = shot.nbytes if shot.repetition is None else 0
        if shot.repetition not in (None, head.idx.repetition):
            shot = OpenShot(next(self._numbers), shot.navigators, is_borrowed=True)
            self._latest[head.idx.slice] = shot
        shot.repetition = head.idx.repetition
        if is_flagged and self.calibration != "EPI":
            self.calibration = "EPI" if run.flagged(flags.REVERSE).any() else "FLASH"
        return shot, navigator_bytes
