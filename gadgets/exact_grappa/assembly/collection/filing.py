"""File imaging and calibration lines under their volumes."""

from collections.abc import Sequence

import ismrmrd

from exact_grappa.assembly.collection.admission import Admission
from exact_grappa.assembly.collection.budget import LINE_OVERHEAD_BYTES
from exact_grappa.assembly.collection.collected import LateLines
from exact_grappa.assembly.collection.correction_trains import CorrectionTrains
from exact_grappa.assembly.collection.open_volume import IncomingLines, OpenVolume
from exact_grappa.assembly.collection.open_volumes import OpenVolumes
from exact_grappa.assembly.epi.timing import states_ramps
from exact_grappa.assembly.epi.trains import EchoTrains
from exact_grappa.assembly.hybrid_lines import RawPiece
from exact_grappa.assembly.line import Line, segments_of
from exact_grappa.assembly.readout.echo import EchoGroup, echo_groups
from exact_grappa.assembly.readout.from_header import scan_readout
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.diagnostics import Report
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import dwell_of
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import ScanHeader


class Filing:
    """Gives each imaging or calibration line a record, and puts it into the buffer of its volume.

    Attributes:
        admission: What the lines so far have in common.
        readout: The readout of the scan, once its first imaging line has arrived.
        scan_has_flags: Whether any line so far was flagged as calibration.
    """

    def __init__(
        self,
        header: ScanHeader,
        volumes: OpenVolumes,
        trains: EchoTrains | CorrectionTrains,
        report: Report,
    ) -> None:
        """`trains` follows the shots of an EPI scan, or the correction echoes of any other."""
        self.admission = Admission(header)
        self.readout: Readout | None = None
        self.scan_has_flags = False
        self._header, self._volumes, self._trains, self._report = header, volumes, trains, report
        self._is_siemens, self._is_epi = header.is_siemens, header.is_epi
        self._line_count = 0

    def late_lines(self, run: Block, head: ismrmrd.AcquisitionHeader) -> list[LateLines]:
        """Wrap a run whose volume is finished already. `head` is the header of its first line."""
        groups = self._echo_groups(run, head)
        records = self._records(run, groups, is_flagged=False, dwell=0, shot=0)
        return [
            LateLines(
                VolumeKey.of(head),
                RawPiece([records[row] for row in group.rows], [group.samples], []),
            )
            for group in groups
        ]

    def file(self, run: Block, head: ismrmrd.AcquisitionHeader) -> OpenVolume | None:
        """File a run of lines. Return their volume if they are imaging lines, or else None."""
        groups = self._echo_groups(run, head)
        is_calibration_only = self.admission.is_calibration_only(head)
        is_flagged = is_calibration_only or bool(head.flags & flags.CALIBRATION_AND_IMAGING)
        self.scan_has_flags |= is_flagged
        if self.readout is None and not is_calibration_only:
            self.readout, warnings = scan_readout(self._header, head, groups[0])
            for warning in warnings:
                self._report(warning)

        if isinstance(self._trains, EchoTrains):
            shot, nbytes = self._trains.shot_of(run, head, is_flagged)
            if states_ramps(self._header.encodings[0]):  # The timing places these samples.
                groups = [group._replace(trajectory=None) for group in groups]
        else:
            shot, nbytes = self._trains.shot_of(head)
        nbytes += self._buffered_bytes(run, groups[0], is_calibration_only)
        records = self._records(run, groups, is_flagged, dwell_of(head), shot.number)
        lines = IncomingLines(run, head, records, groups, shot)

        volume = self._volumes.open(VolumeKey.of(head), nbytes)
        if is_calibration_only:
            volume.add_calibration(lines)
            return None
        assert self.readout
        self.readout.check_fits(groups[0].echo)
        volume.add_imaging(lines, self.readout)
        return volume

    def _echo_groups(self, run: Block, head: ismrmrd.AcquisitionHeader) -> list[EchoGroup]:
        self.admission.check(head)
        return echo_groups(run, self._is_siemens, self._is_epi)

    def _records(
        self, run: Block, groups: Sequence[EchoGroup], is_flagged: bool, dwell: float, shot: int
    ) -> list[Line]:
        echoes = {row: group.echo for group in groups for row in group.rows}
        first, segments = self._line_count, segments_of(run)
        self._line_count += len(run)
        return [
            Line(z, y, average, is_flagged, echoes[row], dwell, first + row, shot, segments[row])
            for row, (y, z, average) in enumerate(run.counters())
        ]

    def _buffered_bytes(self, run: Block, group: EchoGroup, stays_raw: bool) -> int:
        """Return the memory that a run will take while its volume is open."""
        encoding = self._header.encodings[0]
        points = self.readout.planes if self.readout else encoding.recon.matrix[2]
        if stays_raw:
            points = max(points, group.echo.samples)
        return len(run) * (8 * self.admission.coils * points + LINE_OVERHEAD_BYTES)
