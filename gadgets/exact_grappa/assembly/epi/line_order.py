"""What the order of arrival says about EPI lines: which echo of which train each one is."""

from collections.abc import Sequence

import numpy as np

from exact_grappa.assembly.line import Line
from exact_grappa.core.arrays import Ints


def have_both_polarities(records: Sequence[Line]) -> bool:
    """Say whether lines are echo trains. Those of a FLASH calibration have a single polarity."""
    return len({line.echo.reverse for line in records}) > 1


def lie_within_trains(records: Sequence[Line], trains: Sequence[Line]) -> bool:
    """Say whether any of `records` came in the midst of the `trains`, as an embedded ACS does."""
    if not records:
        return False
    spans: dict[int, tuple[int, int]] = {}
    for line in trains:
        first, last = spans.get(line.shot, (line.number, line.number))
        spans[line.shot] = min(first, line.number), max(last, line.number)
    return any(
        line.shot in spans and spans[line.shot][0] < line.number < spans[line.shot][1]
        for line in records
    )


def echo_numbers(shot: Ints, arrival: Ints, y: Ints) -> Ints:
    """Return the place of each line in its echo train, from 0, (line,).

    One set of navigators may serve several trains. A new train then begins where y jumps back.

    Args:
        shot: (line,): the shot of each line, counted from 0.
        arrival: (line,): numbers that rise in the order of arrival.
        y: (line,): the phase-encoding counter of each line.
    """
    order = np.lexsort((arrival, shot))
    stays_in_shot = np.diff(shot[order]) == 0
    step_direction = np.sign(np.diff(y[order]))
    shot_of_step = shot[order][1:]
    usual_direction = np.bincount(shot_of_step, step_direction * stays_in_shot)[shot_of_step]
    begins_train = np.append(True, ~stays_in_shot | (step_direction * usual_direction < 0))
    rows = np.arange(len(y))
    start_of_train = np.maximum.accumulate(rows * begins_train)
    return (rows - start_of_train)[order.argsort()]
