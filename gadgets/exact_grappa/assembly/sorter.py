"""Sort a stream of acquisitions into noise, volumes and the rest, and tell when a volume ends."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import ismrmrd
import numpy as np

from exact_grappa.assembly import surface_coil
from exact_grappa.assembly.buffer import LineBuffer, counters_of
from exact_grappa.assembly.epi.timing import check_description, epi_readout, states_ramps
from exact_grappa.assembly.epi.trains import Trains, train_of
from exact_grappa.assembly.layout import Layouts
from exact_grappa.assembly.readout import Echo, Readout, echo_of
from exact_grappa.assembly.separate import slice_swaps
from exact_grappa.assembly.stored import Line, StoredLines, probe
from exact_grappa.assembly.volume import (
    SEPARATE_MODES,
    AcsLines,
    CalibrationOnly,
    Lost,
    OpenVolume,
    Volume,
    VolumeError,
    VolumeKey,
)
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_limit
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import check_line_size, dwell_of, is_oriented
from exact_grappa.mrd.block import Block
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan

_LINE_OVERHEAD = 512
_VOLUME_OVERHEAD = 4096
_MOST_OVERTAKEN = 16
_SHORT = 0.95

Finished = Volume | AcsLines | Lost


def _key_of(head: ismrmrd.AcquisitionHeader) -> VolumeKey:
    index = head.idx
    return VolumeKey(index.repetition, index.slice, index.contrast, index.phase, index.set)


def _lines(run: Block, flagged: bool, echo: Echo, dwell: float) -> list[Line]:
    return [Line(z, y, average, flagged, echo, dwell) for y, z, average in run.counters()]


def _check_encoding(header: ScanHeader, first: ismrmrd.AcquisitionHeader) -> None:
    if not header.encodings:
        raise ExactGrappaError(
            "the ISMRMRD header has no encoding with a matrixSize in its encodedSpace"
        )
    encoding = header.encodings[0]
    stored = encoding.trajectory == "other" and first.trajectory_dimensions
    if header.is_epi:
        check_description(encoding)
    elif encoding.trajectory != "cartesian" and not stored:
        raise ExactGrappaError(
            f"the trajectory is {quoted(encoding.trajectory)}; only Cartesian scans and EPI "
            "are reconstructed"
        )


def _may_overtake(later: OpenVolume, earlier: OpenVolume) -> bool:
    """Say whether a complete volume need not wait for one that lacks lines."""
    if earlier.has_flagged_lines and not later.has_flagged_lines:
        return False
    return len(earlier.imaging.records) < _SHORT * len(later.imaging.records)


class Sorter:
    """Takes the acquisitions of one scan, and gives each volume once it is finished."""

    def __init__(self, header: ScanHeader, settings: Settings, buffer_limit: int) -> None:
        self.prescan = Prescan(header)
        self.set_aside: Counter[str] = Counter()
        self.stored = StoredLines()
        self.readout: Readout | None = None
        self.coils = 0
        self.has_flagged_calibration = False
        self.volume_count = 0
        """The volumes with imaging lines that have begun."""
        self.on_leaving: Callable[[OpenVolume], None] | None = None
        """Gets a slice's first volume when the lines move on to a new one of its repetition."""
        self._header, self._settings, self._buffer_limit = header, settings, buffer_limit
        self._siemens = header.is_siemens
        self.trains = Trains(self._siemens, buffer_limit) if header.is_epi else None
        self._layouts = Layouts(settings.support)
        self._open: dict[VolumeKey, OpenVolume] = {}
        self._sent: dict[VolumeKey, Ints] = {}
        """With the fingerprints of their lines."""
        self._surface_coil: defaultdict[VolumeKey, list[ismrmrd.Acquisition]] = defaultdict(list)
        self._slices: dict[int, ismrmrd.AcquisitionHeader] = {}
        self._in_use: set[str] = set()
        """The counters that are not 0 throughout."""
        self._repetition = 0
        self._buffered = 0
        self._space: int | None = None
        self._runs: deque[Block] = deque()
        """Those that are taken, but not yet sorted."""
        self._latest: OpenVolume | None = None
        """Where the last imaging line went."""

    def name(self, key: VolumeKey) -> str:
        """Name a volume by the counters that the scan uses."""
        counters = key._asdict().items()
        named = (f"{name} {value}" for name, value in counters if value or name in self._in_use)
        return ", ".join(named) or str(key)

    def take(self, message: object) -> list[Finished]:
        """Take any message, and return what its arrival has finished.

        The lines that follow the finishing one in its block are sorted at the next call, so the
        caller sees the same state however the lines fall into blocks. They finish nothing, since
        they are of the same repetition.
        """
        if isinstance(message, Block):
            self._runs += message.runs(alternating=bool(self.trains))
        elif isinstance(message, ismrmrd.Acquisition):
            self._runs.append(Block.of(message))
        else:
            self.set_aside["waveform" if isinstance(message, ismrmrd.Waveform) else "other"] += 1
        return self._sort()

    def _sort(self) -> list[Finished]:
        while self._runs:
            if finished := self._add(self._runs.popleft()):
                return finished
        return []

    def _sort_the_rest(self) -> None:
        finished = self._sort()
        assert not finished, "a block held two repetitions"

    def _add(self, run: Block) -> list[Finished]:
        head = run.head()
        check_line_size(head)
        if not run.data.size:
            self.set_aside["empty"] += len(run)
        elif head.flags & flags.NOISE:
            for line in run.acquisitions():
                self.prescan.add(line)
        elif self.trains and flags.is_navigator(head.flags):
            self.trains.add_navigators(run)
        elif kind := flags.set_aside_as(head.flags):
            self.set_aside[kind] += len(run)
            if head.flags & flags.NOT_IMAGE_DATA == flags.SURFACE_COIL:
                self._hold(run, head)
        else:
            if head.idx.repetition > self._repetition and len(run) > 1:
                self._runs.appendleft(run[1:])  # The first may finish volumes, and free their room.
                run = run[:1]
            if begun := self._add_lines(run, head):
                return self._finish_earlier(begun)
        return []

    def _hold(self, run: Block, head: ismrmrd.AcquisitionHeader) -> None:
        """Keep lines with the surface-coil flag until their volume shows what they are."""
        key = _key_of(head)
        if key not in self._sent and self.coils in (0, head.active_channels):
            self._reserve(None, run.data.nbytes + len(run) * _LINE_OVERHEAD)
            self._surface_coil[key] += run.acquisitions()

    def _release_held(self, key: VolumeKey) -> None:
        held = self._surface_coil.pop(key, [])
        self._buffered -= sum(line.data.nbytes + _LINE_OVERHEAD for line in held)

    def _adopt_held(self, key: VolumeKey) -> None:
        held, encoding = self._surface_coil.get(key), self._header.encodings[0]
        if held and (lines := surface_coil.image_lines(held, self._open[key], encoding)):
            self._release_held(key)
            self.set_aside -= Counter({flags.SURFACE_COIL_KIND: len(lines)})
            for line in map(Block.of, lines):
                self._add_lines(line, line.head())

    def _is_calibration_only(self, bits: int, space: int) -> bool:
        if bits & flags.CALIBRATION_ONLY and not bits & flags.CALIBRATION_AND_IMAGING:
            return True
        if space == self._space:
            return False
        encodings = self._header.encodings
        if space and encodings[0].calibration_mode in SEPARATE_MODES:
            return True
        if space and len(encodings) > 1 and bits & flags.CALIBRATION_AND_IMAGING:
            return True
        # With one encoding in the header, any number will do, provided that the lines agree.
        if self._space is not None or (space and len(encodings) > 1):
            raise ExactGrappaError(
                f"an imaging line has encoding_space_ref {space or self._space}; only space 0 is "
                "reconstructed, so flag these lines as calibration or remove them"
            )
        self._space = space
        return False

    def _volume(self, key: VolumeKey) -> OpenVolume:
        if (volume := self._open.get(key)) is None:
            volume = self._open[key] = OpenVolume(key, self._header, self._layouts, self.trains)
            self._reserve(volume, _VOLUME_OVERHEAD)
        return volume

    def _drop_copies(self, key: VolumeKey, lines: list[Line], samples: Complexes) -> None:
        if not np.isin(probe(samples, counters_of(lines))[1], self._sent[key]).all():
            raise ExactGrappaError(
                f"a line arrived for a volume that was already sent ({self.name(key)}); "
                "set wait_for_close=true to keep every volume until the scan ends"
            )
        self.stored.dropped["copies"] += len(lines)

    def _first_readout(
        self, head: ismrmrd.AcquisitionHeader, echo: Echo, trajectory: Reals | None
    ) -> Readout:
        oriented = is_oriented(head)  # Siemens' directions assume the opposite Fourier sign.
        encoding, conjugated = self._header.encodings[0], self._siemens and oriented
        if self.trains:
            points = None if trajectory is None else trajectory[0]
            readout = epi_readout(encoding, head, echo, points, conjugated)
        else:
            readout = Readout.of(encoding, echo, dwell_of(head), conjugated)
        return replace(readout, oriented=oriented)

    def _add_lines(self, run: Block, head: ismrmrd.AcquisitionHeader) -> VolumeKey | None:
        """Buffer imaging or calibration lines. Return the volume that they begin, if any."""
        if not self.coils:
            _check_encoding(self._header, head)
            self.coils = head.active_channels
        if head.active_channels != self.coils:
            raise ExactGrappaError(
                f"the channel count changes from {self.coils} to {head.active_channels} "
                "among the imaging and calibration lines"
            )
        key, bits = _key_of(head), head.flags
        echo, samples, trajectory = (train_of if self.trains else echo_of)(run, self._siemens)
        if key in self._sent:
            self._drop_copies(key, _lines(run, False, echo, 0), samples)
            return None

        volume, encoding = self._volume(key), self._header.encodings[0]
        only = self._is_calibration_only(bits, head.encoding_space_ref)
        flagged = only or bool(bits & flags.CALIBRATION_AND_IMAGING)
        self.has_flagged_calibration |= flagged
        if not only and self.readout is None:
            self.readout = self._first_readout(head, echo, trajectory)
        if self.trains:
            lines, navigator_bytes = self.trains.lines(run, flagged)
            self._reserve(volume, navigator_bytes)
            trajectory = None if states_ramps(encoding) else trajectory
        else:
            lines = _lines(run, flagged, echo, dwell_of(head))
        planes = self.readout.planes if self.readout else encoding.recon.matrix[2]
        kept = max(planes, echo.samples) if only else planes
        self._reserve(volume, len(run) * (8 * self.coils * kept + _LINE_OVERHEAD))
        if only:
            block = volume.calibration_only = volume.calibration_only or CalibrationOnly(
                LineBuffer(encoding.flat), head, head
            )
            block.last = run.head(-1)
            block.buffer.add(lines, samples, trajectory, None)
            return None

        assert self.readout
        if not self.readout.takes(echo):
            raise self.readout.misfit(echo)
        volume.readout = volume.readout or self.readout.at(head)
        volume.polarities.add(bits & flags.REVERSE)
        volume.imaging.add(lines, samples, trajectory, volume.readout)
        previous, self._latest = self._latest, volume
        if volume.head:
            return None
        if previous and previous.readout:
            previous.imaging.pause(previous.readout, self.coils)
            first = self._slices[previous.key.slice] is previous.head
            if self.on_leaving and first and previous.key.repetition == key.repetition:
                self.on_leaving(previous)
        volume.head = head
        self.volume_count += 1
        self._slices.setdefault(key.slice, volume.head)
        self._in_use.update(name for name, value in key._asdict().items() if value)
        return key

    def _reserve(self, volume: OpenVolume | None, nbytes: int) -> None:
        if volume:
            volume.nbytes += nbytes
        self._buffered += nbytes
        if self._buffered > self._buffer_limit:
            check_limit("the buffered k-space in bytes", self._buffered, self._buffer_limit)

    def _match_slices(self) -> None:
        """Move calibration lines to the slice at their position, whatever their own counter."""
        imaging, calibration = dict(self._slices), {}
        for key in sorted(self._open, reverse=True):
            volume = self._open[key]
            if volume.calibration_only:
                calibration[key.slice] = volume.calibration_only.first
                if volume.head:  # A slice may move between repetitions.
                    imaging[key.slice] = volume.head
        for pair in slice_swaps(imaging, calibration):
            moved = []
            for key, volume in list(self._open.items()):
                if key.slice in pair and (block := volume.calibration_only):
                    moved.append((key._replace(slice=sum(pair) - key.slice), block))
                    volume.calibration_only = None
            for key, block in moved:
                self._volume(key).calibration_only = block

    def _finish_earlier(self, begun: VolumeKey) -> list[Finished]:
        """Finish what a repetition's start leaves complete. What is not, is interleaved with it."""
        previous, self._repetition = self._repetition, begun.repetition
        if self._settings.wait_for_close or begun.repetition <= previous:
            return []
        self._match_slices()
        ready: list[VolumeKey] = []
        waiting: defaultdict[int, list[OpenVolume]] = defaultdict(list)
        for key in sorted(key for key in self._open if key.repetition < begun.repetition):
            volume, ahead = self._open[key], waiting[key.slice]
            if len(ahead) > _MOST_OVERTAKEN:
                continue
            self._adopt_held(key)
            # Order holds within a slice, since a volume reuses the last calibration.
            free = all(_may_overtake(volume, earlier) for earlier in ahead)
            if free and (volume.head is None or volume.is_complete()):
                ready.append(key)
            else:
                ahead.append(volume)
        # Calibration lines alone are finished only ahead of a volume that needs them.
        last = {key.slice: key for key in ready if self._open[key].head}
        due = [key for key in ready if key.slice in last and key <= last[key.slice]]
        return list(filter(None, map(self._finish, due)))

    def _finish(self, key: VolumeKey) -> Finished | None:
        if self.readout is None:
            raise ExactGrappaError("the scan has calibration lines, but no imaging lines")
        self._adopt_held(key)
        self._release_held(key)
        volume = self._open.pop(key)
        if self._latest is volume:
            self._latest = None
        self._buffered -= volume.nbytes
        try:
            return volume.finish(self.readout, self.stored)
        except VolumeError as error:
            return Lost(key, error.with_traceback(None))
        finally:
            self._sent[key] = volume.fingerprints

    def slices_without_image(self) -> list[int]:
        """Return the slices that have calibration lines alone, once the scan has ended."""
        self._sort_the_rest()
        self._match_slices()
        calibrated = {key.slice for key, volume in self._open.items() if volume.calibration_only}
        return sorted(calibrated - self._slices.keys()) if self._slices else []

    def volumes_set_aside(self) -> list[VolumeKey]:
        """Return the volumes that look like image data, but are all flagged as surface-coil."""
        forms = {(head.active_channels, head.number_of_samples) for head in self._slices.values()}
        return [
            key
            for key, (line, *_) in self._surface_coil.items()
            if self._siemens
            and (line.active_channels, line.number_of_samples) in forms
            and not (key in self._open and self._open[key].head)
        ]

    def close(self) -> Iterator[Finished]:
        """Finish everything that is left."""
        self._sort_the_rest()
        self._match_slices()
        return filter(None, map(self._finish, sorted(self._open)))
