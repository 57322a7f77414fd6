"""The collector, where the lines of a scan enter.

By its flags, a line is noise, a phase-correction line, not image data, or an imaging or calibration
line. The collector passes each kind to its place, and says when a volume is finished. It does no
arithmetic on the samples, so it keeps up with the scanner.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator

import ismrmrd

from exact_grappa.assembly.collection.budget import BufferBudget
from exact_grappa.assembly.collection.collected import (
    Event,
    FinishedVolumes,
    LikelyFinished,
    VolumeLines,
)
from exact_grappa.assembly.collection.correction_trains import CorrectionTrains
from exact_grappa.assembly.collection.filing import Filing
from exact_grappa.assembly.collection.finishing import finished_volumes
from exact_grappa.assembly.collection.open_volume import OpenVolume
from exact_grappa.assembly.collection.open_volumes import OpenVolumes
from exact_grappa.assembly.collection.surface_coil import (
    ALL_SURFACE_COIL,
    GAIN_LOST,
    SurfaceCoilLines,
)
from exact_grappa.assembly.epi.trains import EchoTrains
from exact_grappa.assembly.multiband.factor import multiband_factor, with_separate_calibration
from exact_grappa.assembly.multiband.first_repetition import (
    EndOfReferences,
    as_references,
    with_end_of_references,
)
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import check_line_size
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import PrescanBuffer

_MOST_SLICES_NAMED = 16
"""A warning lists no more slices than this, so that it stays readable."""


class Collector:
    """Collects the lines of one scan. Its attributes say what it has seen so far.

    Attributes:
        noise: The noise lines.
        set_aside: The number of messages that are not image data, by kind.
        trains: The shots of an EPI scan, or None for any other.
        volumes: The volumes that are open, and the names of all.
        filing: What the imaging and calibration lines have shown.
    """

    def __init__(
        self, header: ScanHeader, settings: Settings, buffer_limit: int, report: Report
    ) -> None:
        """`buffer_limit` is the most k-space, in bytes, that may wait for its volume to finish."""
        self._is_multiband = multiband_factor(header, settings) > 1
        self._header = with_separate_calibration(header) if self._is_multiband else header
        self._wait_for_close, self._report = settings.wait_for_close, report
        self._budget = BufferBudget(buffer_limit)
        self._surface_coil = SurfaceCoilLines(self._budget)
        self._latest: OpenVolume | None = None
        """The volume that the last imaging line went to."""
        self._repetition: int | None = None
        """The repetition of the volume that began last."""
        self._correction_trains = CorrectionTrains(header.is_siemens, buffer_limit, report)

        self.noise = PrescanBuffer(header)
        self.set_aside: Counter[str] = Counter()
        self.trains = EchoTrains(header.is_siemens, buffer_limit) if header.is_epi else None
        self.volumes = OpenVolumes(self._header, self._budget)
        trains = self.trains or self._correction_trains
        self.filing = Filing(self._header, self.volumes, trains, report)

    def collect(self, messages: Iterable[object]) -> Iterator[Event]:
        """Read a scan to its end, and yield each event as soon as a line gives rise to it."""
        runs: Iterable[Block | EndOfReferences] = self._runs(messages)
        if self._is_multiband:
            runs = with_end_of_references(self._runs(messages), self._budget)
        for run in runs:
            if isinstance(run, EndOfReferences):
                yield as_references(self._finish(self.volumes))
                self.volumes.finished.clear()  # The first collapsed volumes have the same keys.
            else:
                yield from self._take(run)
        if not self._is_multiband:
            self.volumes.match_calibration_to_slices()
            self._warn_of_slices_without_image()
        self._warn_of_volumes_set_aside()
        yield self._finish(self.volumes, is_last=True)

    def _runs(self, messages: Iterable[object]) -> Iterator[Block]:
        """Yield runs of lines whose headers differ only in their counters and EPI's polarity."""
        for message in messages:
            if isinstance(message, Block):
                yield from message.runs(alternating=self.trains is not None)
            elif isinstance(message, ismrmrd.Acquisition):
                yield Block.of(message)
            elif isinstance(message, ismrmrd.Waveform):
                self.set_aside["waveform"] += 1
            else:
                self.set_aside["other"] += 1

    def _take(self, run: Block) -> Iterator[Event]:
        head = run.head()
        check_line_size(head)
        if not run.data.size:
            self.set_aside["empty"] += len(run)
        elif head.flags & flags.NOISE:
            for line in run.acquisitions():
                self.noise.add(line)
        elif self.trains and flags.is_navigator(head.flags):
            self.trains.add_navigators(run)
        elif head.flags & flags.NOT_IMAGE_DATA:
            self._put_aside(run, head)
        elif VolumeKey.of(head) in self.volumes.finished:
            yield from self.filing.late_lines(run, head)
        elif len(run) > 1 and head.idx.repetition > (self._repetition or 0):
            # The first line may finish volumes. The rest then find their room in the buffer free.
            yield from self._file(run[:1], head)
            yield from self._file(run[1:], run.head(1))
        else:
            yield from self._file(run, head)

    def _put_aside(self, run: Block, head: ismrmrd.AcquisitionHeader) -> None:
        self.set_aside[flags.kind_of_other_data(head.flags)] += len(run)
        if flags.is_navigator(head.flags):
            self._correction_trains.add_navigators(run)
        key = VolumeKey.of(head)
        may_be_image_data = (
            head.flags & flags.NOT_IMAGE_DATA == flags.SURFACE_COIL
            and key not in self.volumes.finished
            and self.filing.admission.coils in (0, head.active_channels)
        )
        if may_be_image_data:
            self._surface_coil.hold(key, run)

    def _file(self, run: Block, head: ismrmrd.AcquisitionHeader) -> Iterator[Event]:
        """File imaging or calibration lines, and yield what the start of a volume implies."""
        volume = self.filing.file(run, head)
        if volume is None:
            return
        if volume.head is not head:
            self._latest = volume
            return
        yield from self._leave_latest(volume.key.repetition)
        self._latest = volume
        self.volumes.note_begun(volume.key, head)
        previous, self._repetition = self._repetition, volume.key.repetition
        if previous is not None and self._repetition > previous and not self._wait_for_close:
            yield self._finish(self._due_before(self._repetition))

    def _leave_latest(self, repetition: int) -> Iterator[LikelyFinished]:
        """The lines have moved on to a new volume, which belongs to this repetition."""
        left = self._latest
        if left is None:
            return
        assert self.filing.readout
        left.pause(self.filing.readout)
        is_first_of_its_slice = self.volumes.first_heads[left.key.slice] is left.head
        if not is_first_of_its_slice or left.key.repetition != repetition:
            return
        references = (
            [each for each in self.volumes if each.calibration] if self._is_multiband else []
        )
        has_acs = bool(references) if self._is_multiband else left.has_flagged_lines
        if has_acs and left.looks_complete():
            frozen = tuple(map(self._frozen, references))
            yield LikelyFinished(self._frozen(left), self.noise.prescan(), frozen)

    def _due_before(self, repetition: int) -> list[OpenVolume]:
        """Return the volumes of earlier repetitions that are finished."""
        if not self._is_multiband:  # Collapsed lines have no single position.
            self.volumes.match_calibration_to_slices()
        earlier = [volume for volume in self.volumes if volume.key.repetition < repetition]
        if self._is_multiband:  # Its slices are separated a whole repetition at a time.
            return earlier
        for volume in earlier:
            self._adopt_surface_coil_lines(volume)
        return finished_volumes(earlier)

    def _adopt_surface_coil_lines(self, volume: OpenVolume) -> None:
        lines = self._surface_coil.take_image_data(volume, self._header.encodings[0])
        self.set_aside -= Counter({flags.SURFACE_COIL_KIND: len(lines)})
        if lines and self._header.is_siemens:
            self._report(GAIN_LOST)
        for line in map(Block.of, lines):
            self.filing.file(line, line.head())

    def _frozen(self, volume: OpenVolume) -> VolumeLines:
        if self.filing.readout is None:
            raise ExactGrappaError("the scan has calibration lines, but no imaging lines")
        return volume.frozen(self.filing.readout)

    def _finish(self, volumes: Iterable[OpenVolume], is_last: bool = False) -> FinishedVolumes:
        finished: deque[VolumeLines] = deque()
        for volume in volumes:
            self._adopt_surface_coil_lines(volume)
            self._surface_coil.drop(volume.key)
            self.volumes.close(volume)
            if volume is self._latest:
                self._latest = None
            if volume.head or volume.calibration:  # Its lines may have moved to another slice.
                finished.append(self._frozen(volume))
                used = self._correction_trains.count_first_uses(finished[-1])
                self.set_aside -= Counter({"phase correction": used})
        return FinishedVolumes(finished, self.noise.prescan(), self.filing.scan_has_flags, is_last)

    def _warn_of_slices_without_image(self) -> None:
        slices = self.volumes.slices_without_image()
        if not slices:
            return
        names = ", ".join(map(str, slices[:_MOST_SLICES_NAMED]))
        if len(slices) > _MOST_SLICES_NAMED:
            names += ", ..."
        text = f"some slices ({names}) have calibration lines, but no imaging lines"
        self._report(warning("slices-without-image", text))

    def _warn_of_volumes_set_aside(self) -> None:
        """Name the volumes that look like image data, but are all flagged as surface-coil."""
        if not self._header.is_siemens:
            return
        for key in self._surface_coil.volumes_shaped_like(self.volumes.first_heads.values()):
            volume = self.volumes.get(key)
            if volume is None or volume.head is None:
                text = f"is left out: {ALL_SURFACE_COIL}"
                self._report(warning("volume-left-out", text, self.volumes.name(key)))
