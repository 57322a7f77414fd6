"""Summarise what a Siemens measurement holds, in a first pass over the heads of its lines.

The ISMRMRD header must be given before any line, but needs facts that only the lines have: the
coils, the ranges of the counters and the centre of k-space. The pass also shows which measurement
has the best noise, and refuses a file that is cut short before any work is done on it.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.formats.raw.header_xml import VOLUME_COUNTERS
from exact_grappa.formats.raw.siemens.coils import LineCoils
from exact_grappa.formats.raw.siemens.definitions import Heads, has_flag, is_noise
from exact_grappa.formats.raw.siemens.dwell import is_adjustment
from exact_grappa.formats.raw.siemens.gain import GainFactors
from exact_grappa.formats.raw.siemens.line_heads import SIEMENS_COUNTER_NAMES, ismrmrd_flags
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.formats.raw.siemens.single_band import CalibrationKinds
from exact_grappa.formats.raw.siemens.used_flags import UsedFlags
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import Limit

_NOT_IMAGING = flags.NEVER_IN_IMAGE | flags.CALIBRATION_ONLY
"""The ISMRMRD flags that rule out an imaging line."""
_MOST_NOISE_SETS = 16
"""Bounds a summary's size for a damaged file. Noise with further sets of coils is not used."""


@dataclass
class NoiseSet:
    """The noise lines of a measurement that share one set of coils.

    Attributes:
        measurement: The measurement that has the lines.
        selection: The index of the coils among the protocol's coil selections.
        coils: The channels of the first of the lines.
        line_count: The number of lines.
        sample_count: The number of samples that each channel has in all the lines together.
    """

    measurement: DatMeasurement
    selection: int
    coils: LineCoils
    line_count: int = 0
    sample_count: int = 0

    def contains(self, heads: Heads) -> Bools:
        """Mark the lines that belong to this set, (line,)."""
        same_channel_count = heads["UsedChannels"] == len(self.coils.ids)
        return is_noise(heads) & same_channel_count & (heads["CoilSelect"] == self.selection)


@dataclass
class MeasurementSummary:
    """What a measurement holds. Its size does not depend on the number of lines.

    Attributes:
        line_count: The number of lines of all kinds.
        noise_line_count: The number of noise lines.
        noise_sets: The noise, by its coil selection and its number of channels.
        imaging_coils: The coils of the first imaging line, or None if there is no such line.
        imaging_sample_count: The samples that each channel has in all the imaging lines together.
        centre: The (kz, ky) counters of the centre of k-space, as that line states them.
        limits: The range of each of `VOLUME_COUNTERS` over the imaging lines.
        used_flags: The flags that the lines have.
        calibration: The kinds of calibration line.
        lacks_gain_factors: The numbers of channels of the lines, noise aside, that need gain
            factors which the protocol does not have.
    """

    line_count: int = 0
    noise_line_count: int = 0
    noise_sets: dict[tuple[int, int], NoiseSet] = field(default_factory=dict)
    imaging_coils: LineCoils | None = None
    imaging_sample_count: int = 0
    centre: tuple[int, int] = (0, 0)
    limits: dict[str, Limit] = field(default_factory=dict)
    used_flags: UsedFlags = field(default_factory=UsedFlags)
    calibration: CalibrationKinds = field(default_factory=CalibrationKinds)
    lacks_gain_factors: set[int] = field(default_factory=set)
    _has_seen_plain_line: bool = False
    """Whether an imaging line without Siemens' gain flag has set the coils and the centre."""

    @classmethod
    def of(cls, measurement: DatMeasurement) -> "MeasurementSummary":
        """Walk through a measurement. A coil adjustment counts as having no imaging lines."""
        summary = cls()
        is_scan, gain = not is_adjustment(measurement), GainFactors(measurement)
        for heads, offsets in measurement.batches():
            summary.line_count += len(heads)
            for index in np.flatnonzero(is_noise(heads)):
                summary._add_noise_line(measurement, heads[index], int(offsets[index]))
            if not is_scan:
                continue
            summary.used_flags.add(heads)
            summary.calibration.add(heads)
            for index in np.flatnonzero(has_flag(heads, "RAWDATACORRECTION") & ~is_noise(heads)):
                if gain.of(heads[index], int(offsets[index])) is None:
                    summary.lacks_gain_factors.add(int(heads[index]["UsedChannels"]))
            is_imaging = (ismrmrd_flags(heads) & np.uint64(_NOT_IMAGING)) == 0
            if is_imaging.any():
                summary._add_imaging_lines(measurement, heads[is_imaging], offsets[is_imaging])
        return summary

    @property
    def counts_echoes(self) -> bool:
        """Whether any imaging line has an echo counter other than 0."""
        return bool(self.limits) and self.limits["contrast"].maximum > 0

    def _add_noise_line(self, measurement: DatMeasurement, head: Any, offset: int) -> None:
        self.noise_line_count += 1
        selection = int(head["CoilSelect"])
        key = selection, int(head["UsedChannels"])
        if key not in self.noise_sets:
            if len(self.noise_sets) >= _MOST_NOISE_SETS:
                return
            coils = LineCoils.read(measurement, head, offset)
            self.noise_sets[key] = NoiseSet(measurement, selection, coils)
        self.noise_sets[key].line_count += 1
        self.noise_sets[key].sample_count += int(head["SamplesInScan"])

    def _add_imaging_lines(self, measurement: DatMeasurement, heads: Heads, offsets: Ints) -> None:
        # A line without the gain flag is preferred, since lines that map the coils have it too.
        is_plain = ~has_flag(heads, "RAWDATACORRECTION")
        if self.imaging_coils is None or (is_plain.any() and not self._has_seen_plain_line):
            index = is_plain.argmax()
            first, self._has_seen_plain_line = heads[index], bool(is_plain[index])
            self.imaging_coils = LineCoils.read(measurement, first, int(offsets[index]))
            self.centre = int(first["CenterPar"]), int(first["CenterLin"])
        self.imaging_sample_count += int(heads["SamplesInScan"].sum())
        for name in VOLUME_COUNTERS:
            values = heads["Counter"][SIEMENS_COUNTER_NAMES[name]].tolist()
            if name in self.limits:
                values += [self.limits[name].minimum, self.limits[name].maximum]
            self.limits[name] = Limit(min(values), max(values), centre=0)
