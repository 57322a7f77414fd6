"""Hold the lines of one volume while they arrive.

The raw samples of a large volume would take twice the memory of its cropped lines. So lines are
gathered into pieces of a few megabytes, and each full piece is handed to another thread for its
transform along the readout. The pieces depend only on the order of the lines, and not on how the
lines fell into blocks on their way. Each line is transformed on its own, so neither does the
rounding of the result.
"""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from weakref import ref

from numpy import ndarray
from numpy.typing import NDArray

from exact_grappa.assembly.collection.collected import CollectedLines
from exact_grappa.assembly.epi.shot import Shot
from exact_grappa.assembly.epi.trains import OpenShot
from exact_grappa.assembly.hybrid_lines import HybridLines, RawPiece
from exact_grappa.assembly.line import Line, Specimen
from exact_grappa.assembly.readout.echo import Echo, EchoGroup
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.common.threads import in_background, thread_count
from exact_grappa.core.arrays import Complexes, Reals

_PIECE_BYTES = 2**22
"""The size of a transformed piece: enough to be worth a thread, and small beside a volume."""
_LEAST_EARLY_BYTES = 2**18
"""When the scan moves on to another volume, a smaller piece than this is not worth a thread."""
_MOST_IN_FLIGHT = 8
"""Each thread gets one piece at a time, up to this many. Each holds its raw samples meanwhile."""
_MOST_HELD_BY_VIEWS = 4
"""Lines stay in the array that they came in if it is at most this many times their size. Its other
lines are mostly kept too, by the neighbouring slices, and a copy would hold up the collector."""
_MOST_SPECIMENS = 128
"""At this number every other specimen is dropped, so they stay spread evenly over the volume."""


class BackgroundTransforms:
    """Hands the pieces of one scan to the pool of threads, a few at a time."""

    def __init__(self, is_2d: bool) -> None:
        self._is_2d = is_2d
        self._in_flight: deque[ref[Future[HybridLines]]] = deque()
        """The latest transforms. A weak reference does not keep a sent volume's lines alive."""

    def start(self, piece: RawPiece, readout: Readout) -> Future[HybridLines]:
        """Start the transform of a piece. A reader that outruns the pool waits here."""
        if len(self._in_flight) >= min(thread_count(), _MOST_IN_FLIGHT):
            oldest = self._in_flight.popleft()()
            if oldest and not oldest.done():
                wait([oldest])
        transformed = in_background(partial(HybridLines.of, piece, readout, self._is_2d))
        self._in_flight.append(ref(transformed))
        return transformed


@dataclass
class _GrowingPiece:
    """A `RawPiece` that may still get lines."""

    records: list[Line] = field(default_factory=list)
    runs: list[Complexes] = field(default_factory=list)
    trajectories: list[Reals | None] = field(default_factory=list)

    def frozen(self) -> RawPiece:
        return RawPiece(tuple(self.records), tuple(self.runs), tuple(self.trajectories))


def _detached(values: NDArray[Any], views: int = 1) -> NDArray[Any]:
    """Copy a view if it would keep a much larger array in memory.

    Args:
        values: An array, or a view of one.
        views: How many views of this size are kept of that array, and so share its cost.
    """
    whole = values.base if isinstance(values.base, ndarray) else values
    is_wasteful = whole.nbytes > _MOST_HELD_BY_VIEWS * views * values.nbytes
    return values.copy() if is_wasteful else values


class _SpecimenPicker:
    """Keeps evenly spaced lines with their raw samples, however many lines will come."""

    def __init__(self) -> None:
        self.specimens: list[Specimen] = []
        self._spacing = 1
        self._lines_to_skip = 0

    def offer(self, records: Sequence[Line], groups: Sequence[EchoGroup]) -> None:
        """Look at the lines of a run. Lines of zeros say nothing of the noise."""
        if self._lines_to_skip >= len(records):
            self._lines_to_skip -= len(records)
            return
        samples_by_row = {
            row: samples
            for group in groups
            for row, samples in zip(group.rows, group.samples, strict=True)
        }
        row = self._lines_to_skip
        while row < len(records):
            samples = samples_by_row[row]
            is_blank = not samples[0, -1] and not samples.any()  # One sample mostly settles it.
            if not is_blank:
                # While every line is kept, the lines can stay in the array that they came in.
                views = len(records) if self._spacing == 1 else 1
                self._keep(Specimen(records[row], _detached(samples, views)))
            row += 1 if is_blank else self._spacing
        self._lines_to_skip = row - len(records)

    def _keep(self, specimen: Specimen) -> None:
        self.specimens.append(specimen)
        if len(self.specimens) == _MOST_SPECIMENS:
            halved = self.specimens[1::2]
            self.specimens = [Specimen(line, _detached(samples)) for line, samples in halved]
            self._spacing *= 2


class LineBuffer:
    """The imaging lines, or the calibration-only lines, of one volume.

    Attributes:
        records: The record of every line, in order of arrival.
    """

    def __init__(self, transforms: BackgroundTransforms, readout: Readout | None) -> None:
        """Without a `readout` the lines stay raw. That of calibration lines is known only later."""
        self.records: list[Line] = []
        self._transforms, self._readout = transforms, readout
        self._transformed: list[Future[HybridLines]] = []
        self._raw: dict[Echo, list[_GrowingPiece]] = {}
        self._picker = _SpecimenPicker()
        self._shots: dict[int, OpenShot] = {}

    def add(self, records: list[Line], groups: Sequence[EchoGroup], shot: OpenShot) -> None:
        """Take the lines of one run.

        Args:
            records: The record of each line of the run.
            groups: Their samples, by echo.
            shot: The shot that the lines belong to.
        """
        self.records += records
        self._shots[shot.number] = shot
        if self._readout and self._readout.passband < 1:
            self._picker.offer(records, groups)
        for group in groups:
            self._add_to_pieces([records[row] for row in group.rows], group, len(groups))

    def _add_to_pieces(self, records: list[Line], group: EchoGroup, polarities: int) -> None:
        lines_in_a_piece = max(1, _PIECE_BYTES // self._line_bytes(group.echo, group.samples))
        start = 0
        while start < len(records):
            pieces = self._raw.setdefault(group.echo, [])
            if not pieces or len(pieces[-1].records) == lines_in_a_piece:
                pieces.append(_GrowingPiece())
            piece = pieces[-1]
            stop = min(len(records), start + lines_in_a_piece - len(piece.records))
            run = group.samples[start:stop]
            is_transformed_soon = self._readout and run.nbytes >= _LEAST_EARLY_BYTES
            piece.records += records[start:stop]
            piece.runs.append(run if is_transformed_soon else _detached(run, views=polarities))
            if group.trajectory is None:
                piece.trajectories += [None] * (stop - start)
            else:
                piece.trajectories += list(_detached(group.trajectory[start:stop]))
            if len(piece.records) == lines_in_a_piece:
                self._start_transform(group.echo)
            start = stop

    def _line_bytes(self, echo: Echo, samples: Complexes) -> int:
        """Return the size of one of the (line, coil, sample) lines as the buffer will keep it."""
        return 8 * samples.shape[1] * (self._readout.planes if self._readout else echo.samples)

    def _start_transform(self, echo: Echo) -> None:
        if self._readout:
            for piece in self._raw.pop(echo):
                self._transformed.append(self._transforms.start(piece.frozen(), self._readout))

    def use_readout(self, readout: Readout) -> None:
        """Let lines that have stayed raw be transformed with this readout, at the next `pause`."""
        self._readout = readout

    def pause(self) -> None:
        """Start to transform the pieces that are not full, since no more lines may come."""
        for echo, pieces in list(self._raw.items()):
            nbytes = len(pieces[0].records) * self._line_bytes(echo, pieces[0].runs[0])
            if nbytes >= _LEAST_EARLY_BYTES:
                self._start_transform(echo)

    def shots(self) -> dict[int, Shot]:
        """Return the shots of the lines, with the navigators that they have by now."""
        return {number: shot.frozen() for number, shot in self._shots.items()}

    def frozen(self) -> CollectedLines:
        """Return the lines so far. The buffer may go on to take more."""
        return CollectedLines(
            tuple(self.records),
            tuple(self._transformed),
            tuple(piece.frozen() for pieces in self._raw.values() for piece in pieces),
            tuple(self._picker.specimens),
            self.shots(),
        )
