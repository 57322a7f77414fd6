"""A volume that may still get lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import ismrmrd
import numpy as np

from exact_grappa.assembly.collection.collected import CollectedLines, VolumeLines
from exact_grappa.assembly.collection.line_buffer import BackgroundTransforms, LineBuffer
from exact_grappa.assembly.epi.trains import OpenShot
from exact_grappa.assembly.line import Line, counters_of
from exact_grappa.assembly.placement import Centres, Placement, centres_of
from exact_grappa.assembly.readout.echo import EchoGroup
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd import flags
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import Encoding, ScanHeader


@dataclass(frozen=True, eq=False)
class IncomingLines:
    """A run of imaging or calibration lines, ready to be filed.

    Attributes:
        run: The acquisitions.
        head: The header of the first of them.
        records: The record of each line.
        groups: Their samples, by echo.
        shot: The shot that they belong to.
    """

    run: Block
    head: ismrmrd.AcquisitionHeader
    records: list[Line]
    groups: Sequence[EchoGroup]
    shot: OpenShot


@dataclass(eq=False)
class CalibrationBlock:
    """The calibration-only lines of a volume, with the headers of the first and the last."""

    buffer: LineBuffer
    first: ismrmrd.AcquisitionHeader
    last: ismrmrd.AcquisitionHeader


@lru_cache(8)
def _is_complete(encoding: Encoding, centres: Centres, counter_bytes: bytes) -> bool:
    """The volumes of a scan mostly have the same counters, so the latest answers are kept."""
    counters = np.frombuffer(counter_bytes, int).reshape(-1, 2)
    return Placement(encoding, counters, centres).is_complete(counters)


class OpenVolume:
    """The lines that have arrived under one key.

    Attributes:
        key: The counters of the volume.
        head: The header of its first imaging line, once one has arrived.
        reserved_bytes: What the scan's buffer budget has been charged for it.
    """

    def __init__(
        self, key: VolumeKey, header: ScanHeader, transforms: BackgroundTransforms
    ) -> None:
        self.key = key
        self.head: ismrmrd.AcquisitionHeader | None = None
        self.reserved_bytes = 0
        self._header, self._transforms = header, transforms
        self._imaging = LineBuffer(transforms, None)
        self._polarities: set[int] = set()
        self._calibration: CalibrationBlock | None = None
        self._frozen: VolumeLines | None = None

    @property
    def imaging_records(self) -> list[Line]:
        """The records of its imaging lines."""
        return self._imaging.records

    @property
    def calibration(self) -> CalibrationBlock | None:
        """Its calibration-only lines. They may be moved to another volume."""
        return self._calibration

    @calibration.setter
    def calibration(self, block: CalibrationBlock | None) -> None:
        self._calibration, self._frozen = block, None

    @property
    def has_flagged_lines(self) -> bool:
        """Whether any of its lines is flagged as calibration."""
        return bool(self._calibration) or any(line.is_flagged for line in self.imaging_records)

    def add_imaging(self, lines: IncomingLines, readout: Readout) -> None:
        """Take imaging lines. `readout` is that of the scan."""
        if self.head is None:
            self.head = lines.head
            self._imaging = LineBuffer(self._transforms, readout.for_slice(lines.head))
        self._polarities.add(lines.head.flags & flags.REVERSE)
        self._imaging.add(lines.records, lines.groups, lines.shot)
        self._frozen = None

    def add_calibration(self, lines: IncomingLines) -> None:
        """Take lines that are flagged as calibration only."""
        block = self._calibration
        if block is None:
            block = CalibrationBlock(LineBuffer(self._transforms, None), lines.head, lines.head)
        block.last = lines.run.head(-1)
        block.buffer.add(lines.records, lines.groups, lines.shot)
        self.calibration = block

    def pause(self, readout: Readout) -> None:
        """Note that the scan has moved on to another volume. `readout` is that of the scan."""
        self._imaging.pause()
        block = self._calibration
        # Without ramps or an encoding space of their own, calibration lines share that readout.
        if block and not readout.ramps and not block.first.encoding_space_ref:
            block.buffer.use_readout(readout)
            block.buffer.pause()

    def is_complete(self) -> bool:
        """Say whether it has every imaging line that the header leads one to expect."""
        encoding = self._header.encodings[0]
        if len({line.average for line in self.imaging_records}) < encoding.averages:
            return False
        counters = counters_of(self.imaging_records)
        return _is_complete(encoding, centres_of(self._header, self.head), counters.tobytes())

    def looks_complete(self) -> bool:
        """Say the same for a guess. Lines that cannot be placed yet are no error here."""
        try:
            return self.is_complete()
        except ExactGrappaError:
            return False

    def frozen(self, readout: Readout) -> VolumeLines:
        """Return the lines so far: the same object again, for as long as nothing changes."""
        block, earlier = self._calibration, self._frozen
        # Lines that came before any navigator get theirs later.
        if (
            earlier
            and earlier.imaging.shots == self._imaging.shots()
            and (block is None or earlier.calibration.shots == block.buffer.shots())
        ):
            return earlier
        self._frozen = VolumeLines(
            self.key,
            self._header,
            readout,
            self.head,
            self._imaging.frozen(),
            len(self._polarities) > 1,
            block.buffer.frozen() if block else CollectedLines(),
            (block.first, block.last) if block else (),
        )
        return self._frozen
