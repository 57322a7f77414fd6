"""Tell the images of a sequence apart: each line's slice, echo and repetition, and a separate ACS.

A label that varies is taken as it is. Otherwise a slice is what an excitation selects, an echo is a
return to the same line within one shot, and a repetition is a return to it in a later shot.
"""

from collections.abc import Iterator

import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.formats.raw.pulseq.readouts import Readouts

_LABELS = {
    "slice": "SLC",
    "contrast": "ECO",
    "repetition": "REP",
    "average": "AVG",
    "set": "SET",
    "phase": "PHS",
    "segment": "SEG",
}
"""Pulseq's label for each of ISMRMRD's counters."""
_SAME_SLICE = 1e-5
"""In metres. Excitations that are closer than this differ only by the rounding of the file."""
_LARGEST_COUNTER = 2**16 - 1
_SMALLEST_ACS = 4
"""In lines. No kernel fits into fewer."""


def numbered(*columns: Ints | Bools) -> Ints:
    """Give equal numbers, from 0, to the lines that agree in all these columns, (line,)."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def groups(numbers: Ints) -> Iterator[Ints]:
    """Yield the rows of the lines that share each number, in the order of time."""
    order = np.argsort(numbers, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _earlier_visits(numbers: Ints) -> Ints:
    """Return how many earlier lines have each line's number, (line,)."""
    order = np.argsort(numbers, kind="stable")
    visits = np.empty_like(numbers)
    visits[order] = np.arange(len(order)) - np.searchsorted(numbers[order], numbers[order])
    return visits


def slice_counters(readouts: Readouts, rows: Ints) -> Ints:
    """Return the slice of some readouts. Without a label, slices count along their gradient."""
    label = readouts.counter("SLC", rows)
    if label is not None:
        return label
    offsets = readouts.slice_offset[rows]
    values, value_of_line = np.unique(
        offsets[:, np.ptp(offsets, axis=0).argmax()], return_inverse=True
    )
    return np.append(0, np.cumsum(np.diff(values) > _SAME_SLICE))[value_of_line]


def image_counters(
    readouts: Readouts, rows: Ints, slices: Ints, places: Ints
) -> tuple[dict[str, Ints], Bools]:
    """Sort imaging and calibration lines into their images.

    Args:
        readouts: All readouts of the sequence.
        rows: The indices of those lines.
        slices: Their slice counters, (line,).
        places: Their distances from the centre of k-space along (z, y), (line, 2).

    Returns:
        ISMRMRD's counters by name, each (line,), and the (line,) marks of the lines that only
        calibrate.
    """
    labels = {name: readouts.counter(label, rows) for name, label in _LABELS.items()}
    counters = {name: values for name, values in labels.items() if values is not None}
    counters["slice"] = slices
    place = numbered(*places.T)
    only_calibrates = (readouts.flag("REF") & ~readouts.flag("IMA"))[rows]

    def images() -> Ints:
        return numbered(*(values for name, values in counters.items() if name != "segment"))

    if "contrast" not in counters:
        counters["contrast"] = _earlier_visits(numbered(images(), readouts.shot[rows], place))
    if not readouts.flag("REF").any():
        for lines in groups(images()):
            only_calibrates[lines] = _separate_acs(places[lines], place[lines])
    if "repetition" not in counters:
        repetition = np.zeros(len(rows), int)
        for lines in groups(numbered(images(), only_calibrates)):
            repetition[lines] = _repetitions(places[lines], place[lines])
        counters["repetition"] = repetition
    for name, values in counters.items():
        if values.min() < 0 or values.max() > _LARGEST_COUNTER:
            raise ExactGrappaError(
                f"its counter {_LABELS[name]} runs from {values.min()} to {values.max()}, and "
                f"ISMRMRD's only from 0 to {_LARGEST_COUNTER}"
            )
    return counters, only_calibrates


def _repetitions(places: Ints, place: Ints) -> Ints:
    """Number the visits to each place. The outermost line shows how many images there are.

    A line that comes more often than that is shared out among them, and later averaged.
    """
    visits, counts = _earlier_visits(place), np.bincount(place)[place]
    images = counts[abs(places).sum(axis=1).argmax()]
    return visits * images // np.maximum(counts, images)


def _separate_acs(places: Ints, place: Ints) -> Bools:
    """Mark a full rectangle of lines at the start or the end, which the rest then undersamples."""
    is_acs = np.zeros(len(place), bool)
    if np.ptp(np.bincount(place)[place]) == 0:
        return is_acs
    for order in (np.arange(len(place)), np.arange(len(place))[::-1]):
        sides = np.maximum.accumulate(places[order]) - np.minimum.accumulate(places[order]) + 1
        is_distinct = np.cumsum(_earlier_visits(place[order])) == 0
        is_rectangle = is_distinct & (sides.prod(axis=1) == np.arange(1, len(order) + 1))
        acs, rest = np.split(order, [np.flatnonzero(is_rectangle)[-1] + 1])
        recurs = np.isin(place[acs], place[rest])
        if len(acs) < _SMALLEST_ACS or recurs.all() or not recurs.any():
            continue
        reaches_as_far = np.ptp(places[rest], axis=0) >= 0.75 * np.ptp(places[acs], axis=0)
        if reaches_as_far.all() and np.ptp(np.bincount(place[rest])[place[rest]]) == 0:
            is_acs[acs] = True
            break
    return is_acs
