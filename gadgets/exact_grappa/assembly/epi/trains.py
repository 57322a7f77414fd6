"""Follow a scan's echo trains as they arrive: which navigators serve which lines."""

import ismrmrd
import numpy as np

from exact_grappa.assembly.epi.shot import Shot
from exact_grappa.assembly.readout import Echo, echo_at
from exact_grappa.assembly.stored import Line
from exact_grappa.common.limits import check_limit
from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import dwell_of, kept_range
from exact_grappa.mrd.block import Block

_MOST_NAVIGATORS = 9


def _echoes(head: ismrmrd.AcquisitionHeader, siemens: bool) -> tuple[Echo, Echo]:
    """Return the echo of a run's forward lines, and that of its reversed ones."""
    return echo_at(head, False, siemens), echo_at(head, True, siemens)._replace(reverse=True)


def train_of(run: Block, siemens: bool) -> tuple[Echo, Complexes, Reals | None]:
    """Return what `echo_of` does, for a run of both polarities. The echo is its first line's."""
    head, reverse = run.head(), run.flagged(flags.REVERSE)
    kept = kept_range(head)
    samples, points = run.data[..., kept], run.traj[:, kept]
    if reverse.any():
        given, samples, points = samples, np.empty(samples.shape, samples.dtype), points.copy()
        samples[~reverse], samples[reverse] = given[~reverse], given[reverse, :, ::-1]
        points[reverse] = points[reverse, ::-1]
    echo = _echoes(head, siemens)[int(reverse[0])]
    return echo, samples, points if head.trajectory_dimensions else None


class Trains:
    """The latest shot of each slice. Navigators' other counters are often not their lines'."""

    def __init__(self, siemens: bool, buffer_limit: int) -> None:
        self.navigator_count = 0
        self.calibration: str | None = None
        """EPI or FLASH, once a line is flagged as calibration."""
        self.anchor: float | None = None
        """The phase between the polarities in the scan's first shot."""
        self._siemens, self._buffer_limit = siemens, buffer_limit
        self._latest: dict[int, Shot] = {}
        self._held = self._line_count = 0

    def add_navigators(self, run: Block) -> None:
        """Take navigators. After a line of their slice, they open a new shot."""
        head = run.head()
        shot = last = self._latest.setdefault(head.idx.slice, Shot())
        self._held -= last.nbytes
        if last.repetition is not None:
            shot = self._latest[head.idx.slice] = Shot()
            if not last.navigators:  # Lines that came before any navigator take the first.
                last.navigators, last.borrowed = shot.navigators, True
        self.navigator_count += len(run)
        run, echoes = run[-_MOST_NAVIGATORS:], _echoes(head, self._siemens)
        polarities, samples = run.flagged(flags.REVERSE).tolist(), train_of(run, self._siemens)[1]
        shot.navigators += [(echoes[r], s.copy()) for r, s in zip(polarities, samples, strict=True)]
        del shot.navigators[:-_MOST_NAVIGATORS]
        self._held += shot.nbytes
        check_limit("the buffered navigators in bytes", self._held, self._buffer_limit)

    def lines(self, run: Block, flagged: bool) -> tuple[list[Line], int]:
        """Return a run's lines, and the bytes of the navigators that they are the first to hold."""
        head = run.head()
        shot = self._latest.setdefault(head.idx.slice, Shot())
        nbytes = shot.nbytes if shot.repetition is None else 0
        if shot.repetition not in (None, head.idx.repetition):
            shot = self._latest[head.idx.slice] = Shot(shot.navigators, borrowed=True)
        shot.repetition = head.idx.repetition
        echoes, dwell, first = _echoes(head, self._siemens), dwell_of(head), self._line_count
        self._line_count += len(run)
        polarities = run.flagged(flags.REVERSE).tolist()
        if flagged:
            self.calibration = "EPI" if any(polarities) else self.calibration or "FLASH"
        rows = zip(run.counters(), polarities, strict=True)
        return [
            Line(z, y, average, flagged, echoes[reverse], dwell, shot, number)
            for number, ((y, z, average), reverse) in enumerate(rows, first)
        ], nbytes
