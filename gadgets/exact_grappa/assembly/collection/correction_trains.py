"""Follow the correction echoes of a scan that is not EPI, to know which lines they serve.

A spin-echo sequence may acquire a whole train without phase encoding. The counter `segment` ties
each of its echoes to the imaging lines that lie at the same place in their own trains. Like the
navigators of EPI, such a train opens a shot of its slice, and serves the lines up to the next one.
"""

import itertools
from weakref import WeakSet

import ismrmrd

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.shot import Navigator, navigators_of
from exact_grappa.assembly.epi.trains import OpenShot
from exact_grappa.assembly.steps.correction_echoes import UNUSABLE_ECHOES, correction_echoes
from exact_grappa.common.diagnostics import Report
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import check_limit
from exact_grappa.mrd.block import Block

_LONGEST_TRAIN = 1024
"""A shot keeps no more correction echoes than this. The longest real trains have a few hundred."""


class CorrectionTrains:
    """Keeps the latest train of correction echoes of each slice."""

    def __init__(self, is_siemens: bool, buffer_limit: int, report: Report) -> None:
        self._is_siemens, self._buffer_limit, self._report = is_siemens, buffer_limit, report
        self._latest: dict[int, OpenShot] = {}
        self._numbers = itertools.count()
        self._held_bytes = self._uncharged_bytes = 0
        self._used: WeakSet[Navigator] = WeakSet()
        self._has_served_volume = self._has_unserved_volume = False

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
        by_role = {echo.role: echo for echo in shot.navigators}
        # A lone echo corrects nothing, and is simply replaced: some scans have one for each line.
        has_served = len(by_role) > 1 and shot.repetition is not None
        if has_served and any(echo.role in by_role for echo in echoes):
            self._held_bytes -= shot.nbytes
            shot = self._latest[slice_counter] = OpenShot(next(self._numbers))
            by_role = {}
        bytes_before = shot.nbytes
        by_role |= {echo.role: echo for echo in echoes}
        shot.navigators = tuple(by_role.values())[:_LONGEST_TRAIN]
        added_bytes = shot.nbytes - bytes_before
        self._held_bytes += added_bytes
        self._uncharged_bytes += max(0, added_bytes)
        check_limit("the buffered correction echoes in bytes", self._held_bytes, self._buffer_limit)

    def shot_of(self, head: ismrmrd.AcquisitionHeader) -> tuple[OpenShot, int]:
        """Return the shot of a line, and the bytes of the echoes kept since the last line."""
        shot = self._latest_shot(head.idx.slice)
        shot.repetition = head.idx.repetition
        echo_bytes, self._uncharged_bytes = self._uncharged_bytes, 0
        return shot, echo_bytes

    def count_first_uses(self, volume: VolumeLines) -> int:
        """Return how many correction echoes a finished volume is the first to use.

        If some volumes of several segments have such echoes and others have none, this warns.
        """
        if not self._held_bytes:
            return 0
        imaging, calibration = volume.imaging.records, volume.calibration.records
        trains = (
            *correction_echoes(volume, imaging + calibration).values(),
            *correction_echoes(volume, calibration, of_separate_acs=True).values(),
        )
        if len({line.segment for line in imaging}) > 1:
            self._has_served_volume |= bool(trains)
            self._has_unserved_volume |= not trains
        if self._has_served_volume and self._has_unserved_volume:
            self._report(UNUSABLE_ECHOES)
        new = {echo for train in trains for echo in train.values() if echo not in self._used}
        self._used.update(new)
        return len(new)
