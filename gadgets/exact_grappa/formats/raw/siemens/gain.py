"""Undo the switching of the receiver's gain, which Siemens calls the raw data correction.

A scanner may lower the gain for the strong lines at the centre of k-space, and flag them with
RAWDATACORRECTION. The protocol has one complex factor for each coil element, by which those lines
are multiplied. They are then taken to have the noise covariance of the other lines.
"""

from typing import Any

import numpy as np

from exact_grappa.core.arrays import Complexes
from exact_grappa.formats.raw.siemens.coils import LineCoils
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.formats.raw.siemens.protocol import GainFactor

_MOST_COIL_SETS = 16
"""Bounds the work on a damaged file. Lines with further sets of coils get no factors."""


class GainFactors:
    """The factors of one measurement's lines."""

    def __init__(self, measurement: DatMeasurement) -> None:
        self._measurement = measurement
        self._by_coil_set: dict[tuple[int, int], Complexes | None] = {}

    def of(self, head: Any, offset: int) -> Complexes | None:
        """Return the factors of a line, (channel,), or None if the protocol lacks any of them.

        Args:
            head: The line's head.
            offset: Its offset, from `DatMeasurement.batches`.
        """
        coil_set = int(head["CoilSelect"]), int(head["UsedChannels"])
        if coil_set not in self._by_coil_set and len(self._by_coil_set) < _MOST_COIL_SETS:
            coils = LineCoils.read(self._measurement, head, offset)
            lists = self._measurement.protocol.gain_factor_lists
            self._by_coil_set[coil_set] = _factors_of(coils, lists)
        return self._by_coil_set.get(coil_set)


def _factors_of(coils: LineCoils, lists: list[list[GainFactor]]) -> Complexes | None:
    """Find the list that describes these coils, and return its factors in their stored order."""
    candidates = [listed for listed in lists if len(listed) == len(coils.ids)]
    if coils.elements:
        wanted = sorted(element.short_name for element in coils.elements)
        candidates = [listed for listed in candidates if sorted(_names(listed)) == wanted]
    elif len({_names(listed) for listed in candidates}) > 1:
        return None  # The protocol repeats each list, but these are of different elements.
    if not candidates:
        return None
    listed, names = candidates[0], _names(candidates[0])
    if coils.elements and len(set(names)) == len(names):
        order = [names.index(element.short_name) for element in coils.elements]
    else:  # Two coils may give their elements the same names. The list follows the channels.
        order = np.argsort(np.argsort(coils.ids, kind="stable")).tolist()
    factors = np.array([listed[index].factor for index in order], np.complex64)
    return factors if factors.all() else None


def _names(listed: list[GainFactor]) -> tuple[str, ...]:
    return tuple(entry.element for entry in listed)
