"""What a measurement holds, from the heads of its lines. This also finds a damaged file early."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.header_xml import COUNTERS
from exact_grappa.formats.raw.siemens import lines
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement, Heads
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import Limit

_NOT_IMAGING = flags.NOISE | flags.CALIBRATION_ONLY | flags.NOT_IMAGE_DATA & ~flags.SURFACE_COIL
_MOST_SELECTIONS = 16


@dataclass(frozen=True)
class Coils:
    """The channels of a line."""

    ids: tuple[int, ...]
    labels: tuple[tuple[int, str], ...]
    """The receiver channel and element of each; empty if the protocol does not list them."""

    @classmethod
    def of(cls, measurement: DatMeasurement, head: Any, offset: int) -> "Coils":
        """Read a line's channels, and name them."""
        count = int(head["UsedChannels"])
        channels = measurement.channels(offset, count, int(head["SamplesInScan"]))
        ids = tuple(channels["head"]["ChannelId"].tolist())
        tables = map(measurement.protocol.coils, (int(head["CoilSelect"]), 0))
        labels = next((table for table in tables if len(table) == count), [])
        names = dict(labels)
        if sorted(names) == sorted(number + 1 for number in ids):
            labels = [(number + 1, names[number + 1]) for number in ids]
        return cls(ids, tuple(labels) if len({name for _, name in labels}) == count else ())

    def places_of(self, wanted: "Coils") -> list[int] | None:
        """Return where another line's coils are among these, or None if one is absent."""
        if self.labels and wanted.labels:
            have, need = ([name for _, name in coils.labels] for coils in (self, wanted))
            return list(map(have.index, need)) if set(need) <= set(have) else None
        if self.ids == wanted.ids:
            return list(range(len(self.ids)))
        alike = sorted(self.ids) == sorted(set(wanted.ids))
        return list(map(self.ids.index, wanted.ids)) if alike else None


@dataclass
class NoiseLines:
    """A measurement's noise lines with one selection of coils."""

    measurement: DatMeasurement
    selection: int
    coils: Coils
    count: int = 0
    samples: int = 0

    def among(self, heads: Heads) -> Bools:
        """Mark them, (line,)."""
        alike = heads["UsedChannels"] == len(self.coils.ids)
        return lines.has(heads, "NOISEADJSCAN") & alike & (heads["CoilSelect"] == self.selection)


@dataclass
class MeasurementSummary:
    """A summary whose size does not depend on the number of lines."""

    count: int = 0
    noise_count: int = 0
    noise: dict[tuple[int, int], NoiseLines] = field(default_factory=dict)
    """By the selection of coils, and their number."""
    coils: Coils | None = None
    centre: tuple[int, int] = (0, 0)
    """The coils and the (z, y) centre of the first imaging line."""
    limits: dict[str, Limit] = field(default_factory=dict)
    all_gain_corrected: bool = True
    """Whether every imaging line has the flag that ISMRMRD takes for a surface-coil scan."""

    def _add_noise(self, measurement: DatMeasurement, head: Any, offset: int) -> None:
        key = int(head["CoilSelect"]), int(head["UsedChannels"])
        if key not in self.noise and len(self.noise) < _MOST_SELECTIONS:
            self.noise[key] = NoiseLines(measurement, key[0], Coils.of(measurement, head, offset))
        self.noise_count += 1
        if found := self.noise.get(key):
            found.count += 1
            found.samples += int(head["SamplesInScan"])

    def _add_imaging(self, measurement: DatMeasurement, heads: Heads, offset: int) -> None:
        if self.coils is None:
            self.coils = Coils.of(measurement, heads[0], offset)
            self.centre = int(heads[0]["CenterPar"]), int(heads[0]["CenterLin"])
        self.all_gain_corrected &= bool(lines.has(heads, "RAWDATACORRECTION").all())
        for name in COUNTERS:
            values = heads["Counter"][lines.COUNTERS[name]].tolist()
            if known := self.limits.get(name):
                values += [known.minimum, known.maximum]
            self.limits[name] = Limit(min(values), max(values), 0)

    @classmethod
    def of(cls, measurement: DatMeasurement) -> "MeasurementSummary":
        """Walk through a measurement."""
        summary, is_scan = cls(), not lines.is_adjustment(measurement)
        for heads, offsets in measurement.batches():
            summary.count += len(heads)
            for index in np.flatnonzero(lines.has(heads, "NOISEADJSCAN")):
                summary._add_noise(measurement, heads[index], int(offsets[index]))
            imaging = lines.flags_of(heads) & np.uint64(_NOT_IMAGING) == 0
            if is_scan and imaging.any():
                summary._add_imaging(measurement, heads[imaging], int(offsets[imaging][0]))
        return summary
