"""Correct a finished volume's lines by the navigators of their shots."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from exact_grappa.assembly.epi.shot import Shot
from exact_grappa.assembly.epi.trains import Trains
from exact_grappa.assembly.readout import Readout
from exact_grappa.assembly.stored import Line, Received
from exact_grappa.core.arrays import Bools, Ints, Reals
from exact_grappa.core.epi.ghost import Navigation, phase_errors

_LEAST_AGREEMENT = 0.8
"""Between the polarities, relative to that within one."""


class Turns(NamedTuple):
    """What ghost correction did to some lines, which the correlations along x follow."""

    positions: Ints
    """(line, 2)."""
    reverse: Bools
    """(line,)."""
    phase: Reals
    """(line, x): what was added."""
    trains: int
    """The number of echo trains that they came in."""


def _alternates(records: Sequence[Line]) -> bool:
    """Say whether lines are EPI of both polarities. Those of a FLASH calibration are not."""
    return len({line.echo.reverse for line in records}) > 1


def interleaved(first: Sequence[Line], second: Sequence[Line]) -> bool:
    """Say whether the `second` lines lie within the others' trains, as an embedded ACS does."""
    if not second:
        return False
    ends: dict[Shot | None, tuple[int, int]] = {}
    for line in first:
        low, high = ends.get(line.shot, (line.number, line.number))
        ends[line.shot] = min(low, line.number), max(high, line.number)
    return any(
        line.shot in ends and ends[line.shot][0] < line.number < ends[line.shot][1]
        for line in second
    )


def _echo_numbers(labels: Ints, arrival: Ints, y: Ints) -> Ints:
    """Count (line,) echoes within their trains. One set of navigators may serve several."""
    order, rows = np.lexsort((arrival, labels)), np.arange(len(y))
    shot, steps = labels[order][1:], np.sign(np.diff(y[order]))
    same = np.diff(labels[order]) == 0
    direction = np.bincount(shot, steps * same)[shot]
    starts = np.append(True, ~same | (steps * direction < 0))
    return (rows - np.maximum.accumulate(rows * starts))[order.argsort()]


def _navigations(
    shots: Sequence[Shot], readout: Readout, coils: int, warn: Callable[[str], None]
) -> list[Navigation | None]:
    """Return what each shot's navigators show, or None if that is nothing."""
    found: list[Navigation | None] = []
    for shot in shots:
        navigation = shot.navigation(readout, coils)
        if navigation is None:
            warn("have no navigators (phase-correction lines of both polarities); expect ghosts")
        elif max(navigation.agreement, navigation.steadiness) < navigation.chance:
            navigation = None
            warn("have navigators without signal; where these show an object, expect ghosts")
        elif (
            navigation.agreement < _LEAST_AGREEMENT * navigation.steadiness
            or navigation.is_mirrored
        ):
            warn(
                "have navigators whose two polarities do not match, so expect ghosts; check the "
                "timing, and that reversed lines are flagged so and stored in time order"
            )
        elif shot.borrowed:
            warn("have no navigators of their own, and take those of another shot of their slice")
        found.append(navigation)
    return found


def _correct(
    parts: Sequence[Received],
    readout: Readout,
    trains: Trains,
    centre: int,
    warn: Callable[[str], None],
) -> Turns:
    """Correct the lines of one image, in place."""
    records = [line for part in parts for line in part.records]
    positions = np.concatenate([part.lines.positions for part in parts])
    reverse = np.array([line.echo.reverse for line in records])
    arrival = np.array([line.number for line in records])
    shots = list(dict.fromkeys(filter(None, (records[row].shot for row in arrival.argsort()))))
    places = {shot: place for place, shot in enumerate(shots)}
    labels = np.array([places[line.shot] for line in records if line.shot])
    echo = _echo_numbers(labels, arrival, positions[:, 1])
    nothing = np.zeros((len(records), readout.planes), np.float32)
    unturned = Turns(positions, reverse, nothing, int((echo == 0).sum()))
    if not _alternates(records):
        warn("have one polarity, and get no ghost correction; if they alternate, set IS_REVERSE")
        return unturned
    found = _navigations(shots, readout, parts[0].lines.coils, warn)
    if not (usable := list(filter(None, found))):
        return unturned

    best = max(usable, key=lambda each: each.agreement)
    rows = {navigation: row for row, navigation in enumerate(usable)}
    sources = np.array([rows[navigation or best] for navigation in found])[labels]
    trains.anchor = best.constant if trains.anchor is None else trains.anchor
    central = int(np.lexsort((arrival, abs(positions[:, 1] - centre)))[0])
    # In 3D, the navigators may follow the partition's encoding, whose phase must stay.
    aligned = not np.ptp(positions[:, 0])
    phase = -phase_errors(usable, sources, reverse, echo, central, trains.anchor, aligned)

    factors, start = np.exp(1j * phase.T).astype(np.complex64)[..., None], 0
    for piece in (piece for part in parts for piece in part.lines.pieces):
        piece *= factors[:, start : start + piece.shape[1]]
        start += piece.shape[1]
    return unturned._replace(phase=phase.astype(np.float32))


def correct_ghosts(
    imaging: Received,
    extra: Received,
    readouts: tuple[Readout, Readout],
    trains: Trains,
    centre: int,
) -> tuple[Turns | None, list[str]]:
    """Correct a volume's imaging and calibration-only lines, each with its readout, in place.

    `centre` is the y counter of k-space's centre. Return what the image's lines got, and warnings.
    """
    doubts: dict[str, None] = {}

    def corrected(name: str, readout: Readout, *parts: Received) -> Turns:
        def warn(fault: str) -> None:
            doubts[f"some EPI {name} lines {fault}"] = None

        return _correct(parts, readout, trains, centre, warn)

    joint = interleaved(imaging.records, extra.records)
    if not joint and _alternates(extra.records):
        corrected("calibration", readouts[1], extra)
    parts = (imaging, extra) if joint else (imaging,)
    turns = corrected("imaging", readouts[0], *parts) if imaging.records else None
    return turns, list(doubts)
