"""The lines of one volume while they arrive. They are transformed in the background, in pieces."""

from collections.abc import Sequence
from concurrent.futures import Future
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from exact_grappa.assembly.readout import Echo, Readout
from exact_grappa.assembly.stored import Line, Received, probe
from exact_grappa.assembly.trajectory import tracks_of
from exact_grappa.common.threads import in_background, thread_count, working
from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.core.kspace.lines import Lines

_PIECE_BYTES = 2**22
_PIECES_IN_FLIGHT = 4
_LEAST_EARLY_BYTES = 2**18
_MOST_SPECIMENS = 128

_NO_PAIRS = np.zeros((0, 2), int)
NO_LINES = (
    Received(Lines(_NO_PAIRS, ()), [], {}, _NO_PAIRS, np.zeros(0, np.uint64)),
    np.zeros((0, 2, 3)),
)
"""What an empty buffer finishes with."""


@dataclass
class _Waiting:
    """The lines of one echo that make the next piece."""

    indices: list[int] = field(default_factory=list)
    runs: list[Complexes] = field(default_factory=list)
    """Each (line, coil, sample)."""
    trajectories: list[Reals | None] = field(default_factory=list)
    """One for each line."""


class _Piece(NamedTuple):
    """Transformed lines, and what only their raw samples and trajectories can tell."""

    planes: Complexes
    zeros: Ints
    fingerprints: Ints
    tracks: Reals


def _piece(readout: Readout, echo: Echo, lines: _Waiting, at: Ints, flat: bool) -> _Piece:
    samples = np.concatenate(lines.runs) if lines.runs[1:] else lines.runs[0]
    tracks = tracks_of(lines.trajectories, echo, flat)
    return _Piece(readout.transform(echo, samples), *probe(samples, at), tracks)


def _own(values: NDArray[Any]) -> NDArray[Any]:
    """Return values that keep no more than twice their size in memory."""
    whole = values.base if isinstance(values.base, np.ndarray) else values
    return values.copy() if whole.nbytes > 2 * values.nbytes else values


def counters_of(records: list[Line]) -> Ints:
    """Return the raw (z, y) of lines, (line, 2)."""
    return np.array([[line.z for line in records], [line.y for line in records]], int).T.copy()


class LineBuffer:
    """Lines in order of arrival. How they fall into runs changes nothing in the result."""

    def __init__(self, flat: bool) -> None:
        """`flat` says that the scan is 2D."""
        self.records: list[Line] = []
        self._flat = flat
        self._waiting: dict[Echo, list[_Waiting]] = {}
        self._specimens: list[tuple[int, Complexes]] = []
        self._spacing, self._next_specimen = 1, 0
        self._order: list[int] = []
        self._counters: list[Ints] = []
        self._pieces: list[Future[_Piece]] = []
        self._copies_planes = False

    def draft(self, writable: bool) -> "LineBuffer":
        """Return a copy to finish, while this one goes on. It shares planes unless `writable`."""
        draft = copy(self)
        draft.records, draft._specimens = self.records.copy(), self._specimens.copy()
        draft._order, draft._counters = self._order.copy(), self._counters.copy()
        draft._pieces, draft._copies_planes = self._pieces.copy(), writable
        draft._waiting = {
            echo: [_Waiting(p.indices.copy(), p.runs.copy(), p.trajectories.copy()) for p in pieces]
            for echo, pieces in self._waiting.items()
        }
        return draft

    def add(
        self, lines: list[Line], samples: Complexes, points: Reals | None, readout: Readout | None
    ) -> None:
        """Take the (line, coil, sample) data of one run, and any stored trajectory.

        Without a readout they wait, untransformed.
        """
        first = len(self.records)
        self.records += lines
        if readout and readout.passband < 1:
            self._keep_specimens(samples, first)
        if lines[0].shot is None or len(lines) == 1:
            self._queue(range(first, len(self.records)), samples, points, readout)
            return
        reverse = np.array([line.echo.reverse for line in lines])
        for rows in map(np.flatnonzero, (reverse == reverse[0], reverse != reverse[0])):
            if len(rows):
                own = None if points is None else points[rows]
                self._queue((first + rows).tolist(), samples[rows], own, readout)

    def _queue(
        self,
        indices: Sequence[int],
        samples: Complexes,
        points: Reals | None,
        readout: Readout | None,
    ) -> None:
        """Take lines of one echo, by their `indices` among the records."""
        echo, start = self.records[indices[0]].echo, 0
        planes = readout.planes if readout else echo.samples
        full = max(1, _PIECE_BYTES // (8 * samples.shape[1] * planes))
        while start < len(indices):
            pieces = self._waiting.setdefault(echo, [])
            if not pieces or len(pieces[-1].indices) == full:
                pieces.append(_Waiting())
            piece = pieces[-1]
            stop = min(len(indices), start + full - len(piece.indices))
            piece.indices += indices[start:stop]
            run = samples[start:stop]
            soon = readout and run.nbytes >= _LEAST_EARLY_BYTES  # At the next `pause`.
            piece.runs.append(run if soon else _own(run))
            stored = [None] * (stop - start) if points is None else list(_own(points[start:stop]))
            piece.trajectories += stored
            if readout and len(piece.indices) == full:
                self._transform(echo, readout)
            start = stop

    def _keep_specimens(self, samples: Complexes, first: int) -> None:
        while (index := max(first, self._next_specimen)) < first + len(samples):
            line, self._next_specimen = samples[index - first], index + 1
            if line[0, -1] or line.any():
                self._specimens.append((index, _own(line)))
                if len(self._specimens) == _MOST_SPECIMENS:
                    self._specimens, self._spacing = self._specimens[1::2], 2 * self._spacing
                self._next_specimen = index + self._spacing

    def _transform(self, echo: Echo, readout: Readout) -> None:
        for lines in self._waiting.pop(echo):
            if len(self._pieces) >= _PIECES_IN_FLIGHT:
                self._pieces[-_PIECES_IN_FLIGHT].result()
            self._order += lines.indices
            self._counters.append(counters_of([self.records[index] for index in lines.indices]))
            task = partial(_piece, readout, echo, lines, self._counters[-1], self._flat)
            self._pieces.append(in_background(task))

    def pause(self, readout: Readout, coils: int) -> None:
        """Begin to transform the lines that wait, unless they are few: no more may come."""
        for echo, (piece, *_) in list(self._waiting.items()):
            if 8 * coils * readout.planes * len(piece.indices) >= _LEAST_EARLY_BYTES:
                # Other slices keep two cores busy, and this one has the lines in its cache.
                with working(threads=1 if thread_count() <= 2 else None):
                    self._transform(echo, readout)

    def finish(self, readout: Readout) -> tuple[Received, Reals]:
        """Return the lines, and their stored trajectories as `tracks_of` gives them."""
        for echo in list(self._waiting):
            self._transform(echo, readout)
        if not self._pieces:
            return NO_LINES
        planes, *found = zip(*(piece.result() for piece in self._pieces), strict=True)
        if self._copies_planes:
            planes = tuple(map(np.copy, planes))
        zeros, fingerprints, tracks = map(np.concatenate, found)
        place = np.argsort(self._order)
        received = Received(
            Lines(np.concatenate(self._counters), planes),
            [self.records[index] for index in self._order],
            {int(place[index]): samples for index, samples in self._specimens},
            zeros,
            fingerprints,
        )
        return received, tracks
