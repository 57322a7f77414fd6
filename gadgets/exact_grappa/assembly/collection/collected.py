"""What the collector hands on: the frozen lines of a volume, and the events that carry them."""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

import ismrmrd

from exact_grappa.assembly.epi.shot import Shot
from exact_grappa.assembly.hybrid_lines import HybridLines, RawPiece
from exact_grappa.assembly.line import Line, Specimen
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan

SEPARATE_MODES = ("separate", "external")
"""The values of the header's calibrationMode under which the ACS is a scan of its own."""


@dataclass(frozen=True, eq=False)
class CollectedLines:
    """Lines as they were collected. Some are already being transformed along the readout.

    Attributes:
        records: The record of every line, in order of arrival.
        transformed: The pieces that were handed to other threads while lines still arrived.
        raw: The other pieces.
        specimens: Some of the lines with their raw samples.
        shots: The shots that the records refer to, by number.
    """

    records: tuple[Line, ...] = ()
    transformed: tuple[Future[HybridLines], ...] = ()
    raw: tuple[RawPiece, ...] = ()
    specimens: tuple[Specimen, ...] = ()
    shots: Mapping[int, Shot] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class VolumeLines:
    """All that was collected under one key, which is all that assembly needs.

    Attributes:
        key: The counters of the volume.
        header: The header of the scan.
        readout: The readout of the scan.
        head: The header of the first imaging line, or None if there are only calibration lines.
        imaging: The imaging lines, with those that are flagged as calibration and imaging.
        has_both_polarities: Whether some imaging lines are reversed, and others are not.
        calibration: The lines that are flagged as calibration only.
        calibration_heads: The headers of the first and the last of those, if there are any.
    """

    key: VolumeKey
    header: ScanHeader
    readout: Readout
    head: ismrmrd.AcquisitionHeader | None
    imaging: CollectedLines
    has_both_polarities: bool
    calibration: CollectedLines
    calibration_heads: tuple[ismrmrd.AcquisitionHeader, ...]

    @property
    def shots(self) -> dict[int, Shot]:
        """The shots of its imaging and its calibration lines, by number."""
        return {**self.imaging.shots, **self.calibration.shots}

    @property
    def arrival(self) -> int:
        """When the volume began, as the number of its first imaging line, or else of any line."""
        return (self.imaging.records or self.calibration.records)[0].number


@dataclass(frozen=True, eq=False)
class FinishedVolumes:
    """Volumes that will get no more lines. They finish together when a repetition or the scan ends.

    Attributes:
        volumes: In the order of their keys. The receiver takes them out as it goes, so that each
            is freed as soon as it has been used.
        prescan: The noise lines that the scan has brought so far, if any.
        scan_has_flags: Whether any line so far was flagged as calibration.
        is_last: Whether the scan has ended.
    """

    volumes: deque[VolumeLines]
    prescan: Prescan | None
    scan_has_flags: bool
    is_last: bool = False


@dataclass(frozen=True, eq=False)
class LikelyFinished:
    """The first volume of a slice has its own ACS and looks complete, and the scan has moved on.

    If it gets no more lines, `FinishedVolumes` will later hold this very `volume`. So whatever is
    computed from it in the meantime can be found in the store.

    Attributes:
        volume: Its lines.
        prescan: The noise lines that the scan has brought so far, if any.
        references: In a multiband scan, the open volumes that have single-band references, in the
            order of their keys. They take the place of its own ACS.
    """

    volume: VolumeLines
    prescan: Prescan | None
    references: tuple[VolumeLines, ...] = ()


@dataclass(frozen=True, eq=False)
class LateLines:
    """Lines for a volume that is finished already. They do no harm if they are mere copies."""

    key: VolumeKey
    piece: RawPiece


Event = FinishedVolumes | LikelyFinished | LateLines
