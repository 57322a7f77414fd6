"""Follow the correction echoes of a scan that is not EPI, to know which lines they serve.

A spin-echo sequence may acquire a whole train without phase encoding. The counter `segment` ties
each of its echoes to the imaging lines that lie at the same place in their own trains. Like the
navigators of EPI, such a train opens a shot of its slice, and serves the lines up to the next one.
"""

import itertools

import ismrmrd

from exact_grappa.assembly.epi.shot import navigators_of
from exact_grappa.assembly.epi.trains import OpenShot
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import check_limit
from exact_grappa.mrd.block import Block

_LONGEST_TRAIN = 1024
"""A shot keeps no more correction echoes than this. The longest real trains have a few hundred."""


class CorrectionTrains:
    """Keeps the latest train of correction echoes of each slice."""

    def __init__(self, is_siemens: bool, buffer_limit: int) -> None:
        self._is_siemens, self._buffer_limit = is_siemens, buffer_limit
        self._latest: dict[int, OpenShot] = {}
        self._numbers = itertools.count()
        self._held_bytes = 0

    def _latest_shot(self, slice_counter: int) -> OpenShot:
        if slice_counter not in self._latest:
            self._latest[slice_counter] = OpenShot(next(self._numbers))
        return self._latest[slice_counter]

    def add_navigators(self, run: Block) -> None:
        """Take a run of correction echoes. One that recurs after imaging lines begins a shot."""
        try:
            echoes = navigators_of(run[-_LONGEST_TRAIN:], self._is_siemens, is_epi=False)
        except ExactGrappaError:
            return  # Lines that describe no echo stay set aside.
        slice_counter = run.head().idx.slice
        shot = self._latest_shot(slice_counter)
        self._held_bytes -= shot.nbytes
        by_role = {echo.role: echo for echo in shot.navigators}
        if shot.repetition is not None and any(echo.role in by_role for echo in echoes):
            shot = self._latest[slice_counter] = OpenShot(next(self._numbers))
            by_role = {}
        by_role |= {echo.role: echo for echo in echoes}
        shot.navigators = tuple(by_role.values())[:_LONGEST_TRAIN]
        self._held_bytes += shot.nbytes
        check_limit("the buffered correction echoes in bytes", self._held_bytes, self._buffer_limit)

    def shot_of(self, head: ismrmrd.AcquisitionHeader) -> tuple[OpenShot, int]:
        """Return the shot of a line, and the bytes of echoes that it is the first to keep."""
        shot = self._latest_shot(head.idx.slice)
        echo_bytes = shot.nbytes if shot.repetition is None else 0
        shot.repetition = head.idx.repetition
        return shot, echo_bytes
