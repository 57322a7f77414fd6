"""The quick half of `calibrate`: each volume with its calibration and noise, nothing fitted yet."""

import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from exact_grappa.assembly.multiband.first_repetition import MultibandSorter
from exact_grappa.assembly.multiband.separation import Reference, SliceSeparation, multiband_factor
from exact_grappa.assembly.readout import Readout
from exact_grappa.assembly.separate import separate_doubts
from exact_grappa.assembly.sorter import Finished, Sorter
from exact_grappa.assembly.volume import AcsLines, Lost, Volume, VolumeError
from exact_grappa.calibration.acs_choice import AcsPairing, Pair
from exact_grappa.calibration.calibration import Calibration
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.coverage import Coverage
from exact_grappa.calibration.faults import VolumeFaults
from exact_grappa.calibration.noise_choice import NoiseChoice
from exact_grappa.calibration.rehearsal import Rehearsal, Rehearsals
from exact_grappa.calibration.solver import Solver
from exact_grappa.calibration.undersample import undersampled
from exact_grappa.common.diagnostics import note, warning
from exact_grappa.common.errors import CancelledError, ExactGrappaError, UsageError, quoted
from exact_grappa.common.settings import Settings, parse_settings
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.multiband.slice_group import SliceGroup
from exact_grappa.mrd.flags import SURFACE_COIL_KIND

_MOST_WARNINGS = 32
"""Besides those that name a volume, which `VolumeFaults` bounds."""
_MOST_SLICES = 16
_ALL_SURFACE_COIL = (
    "all its lines are flagged as surface-coil correction; clear that flag if they are image data"
)


@dataclass(frozen=True, eq=False)
class PendingVolume:
    """A volume, ready for its weights."""

    volume: Volume
    acs: AcsLines
    calibration: Calibration
    reused: bool
    """Whether the calibration is another volume's."""
    noise: Noise
    readout: Readout
    rehearsal: Rehearsal | None = None


class Intake:
    """Reads one scan. `sorter` and `warnings` tell what it has seen so far."""

    def __init__(self, context: Context) -> None:
        self.settings = parse_settings(context.properties)
        self.multiband = multiband_factor(context.header, self.settings)
        kind = MultibandSorter if self.multiband > 1 else Sorter
        self.sorter = kind(context.header, self.settings, context.buffer_limit)
        self.rehearsals = Rehearsals(context, self.settings, self.sorter)
        self.warnings: list[str] = []
        self._general: set[str] = set()
        self._warning = threading.Lock()
        self._context = context
        self._pairing = AcsPairing(context.buffer_limit)
        self._noise = NoiseChoice(
            context, self.settings.noise_source, self.sorter.prescan, self.warn
        )
        self._latest: dict[int, tuple[AcsLines, Calibration, Noise]] = {}
        self._fully_sampled: WeakKeyDictionary[Volume, Volume] = WeakKeyDictionary()
        """By what `undersample` left of them. All their lines serve to estimate the noise."""
        self._kinds: set[str] = set()
        self._coverage = Coverage(
            any(max(e.acceleration) > 1 for e in context.header.encodings[:1])
        )
        self._faults = VolumeFaults(self.sorter.name, self._tell)
        self._lost, self._first_loss = 0, ""
        self._separation = (
            SliceSeparation(context.header, self.settings, self.sorter, self._screened, self.warn)
            if self.multiband > 1
            else None
        )
        self._solvers: WeakKeyDictionary[SliceGroup, tuple[Solver, Noise]] = WeakKeyDictionary()

    @property
    def volume_count(self) -> int:
        """The volumes that have begun, with each simultaneous slice as one."""
        extra = self._separation.extra_volumes if self._separation else 0
        return self.sorter.volume_count + extra

    def _tell(self, text: str) -> None:
        self.warnings.append(text)
        self._context.diagnostics.add(warning("scan", text))

    def warn(self, found: object) -> None:
        """Report a warning once."""
        text = str(found)
        with self._warning:  # Volumes are fitted side by side.
            if text not in self._general and len(self._general) < _MOST_WARNINGS:
                self._general.add(text)
                self._tell(text)

    def _lose(self, lost: Lost) -> None:
        if self.volume_count == 1 or isinstance(lost.error, UsageError | CancelledError):
            raise lost.error
        self._lost += 1
        self._first_loss = self._first_loss or f"{self.sorter.name(lost.key)}: {lost.error}"
        self._faults.add(lost.key, f"is left out: {lost.error}")

    def reject(self, volume: Volume, error: ExactGrappaError) -> None:
        """Leave out a volume that failed. If it is the scan's only one, raise the error."""
        self._pairing.withdraw(volume)
        self._lose(Lost(volume.key, error))

    def _announce(self, volume: Volume, acs: AcsLines) -> None:
        notes = {
            "centre": f"no line is flagged as calibration; using the fully sampled centre, "
            f"{len(acs.lines.positions)} lines",
            "time average": "no calibration lines; calibrating on the time average",
        }
        if acs.kind in notes.keys() - self._kinds and volume.sampling.missing.any():
            self._kinds.add(acs.kind)
            self._context.diagnostics.add(note("scan", notes[acs.kind]))

    def _pending(self, volume: Volume, acs: AcsLines) -> PendingVolume:
        readout = self.sorter.readout
        assert readout is not None
        for found in filter(None, (readout.doubt, *volume.warnings, *acs.warnings)):
            self.warn(found)
        if self.settings.acs != Settings.acs and not self.settings.undersample:
            self.warn("acs has no effect without undersample")
        if self.settings.fov_shift is not None and self.multiband == 1:
            self.warn("fov_shift has no effect without multiband")
        description = self._context.header.encodings[0].description
        if description.lower() not in ("", "cartesian") and not readout.epi:
            self.warn(
                f"the trajectory description {quoted(description)} is not understood; the lines "
                "are taken as Cartesian"
            )
        last_acs, calibration, earlier = self._latest.get(volume.key.slice, (None, None, None))
        reused = last_acs is acs
        # The first plane settles it for any real ACS.
        parts = (part for piece in acs.lines.pieces for part in (piece[0], piece))
        if volume.sampling.missing.any() and not any(part.any() for part in parts):
            raise VolumeError("the calibration lines hold only zeros")
        measured = self._fully_sampled.pop(volume, volume)
        group = acs.group if isinstance(acs, Reference) else SliceGroup((acs.lines,))
        solver, of_group = self._solvers.get(group, (None, None))
        noise = self._noise.choose(measured, readout, earlier if reused else of_group)
        rehearsal = None if calibration or solver else self.rehearsals.claim(volume.key)
        if calibration is None or not reused:
            self._announce(volume, acs)
            for doubt in separate_doubts(volume, acs) if acs.heads else ():
                self._faults.add(volume.key, f"{doubt}; expect artefacts")
            grid, member = volume.geometry.grid, acs.member if isinstance(acs, Reference) else 0
            solver = solver or Solver(group, noise.covariance, grid, self.settings, self.warn)
            self._solvers[group] = solver, noise
            calibration = Calibration(solver, member, calibration)
        self._latest[volume.key.slice] = acs, calibration, noise
        reused = reused or acs.key not in (None, volume.key)
        return PendingVolume(volume, acs, calibration, reused, noise, readout, rehearsal)

    def _screened(self, volume: Volume) -> Volume | Lost:
        """Check that a volume has its lines, and drop those that `undersample` leaves out."""
        try:
            for key, fault in self._coverage.check(volume):
                self._faults.add(key, f"is incomplete: {fault}")
            if self.settings.undersample:
                full, volume = volume, undersampled(volume, self.settings)
                self._fully_sampled[volume] = full
        except VolumeError as error:
            return Lost(volume.key, error)
        return volume

    def _paired(self, item: Finished, closing: bool) -> Iterator[Pair | Lost]:
        if isinstance(item, Volume):
            if isinstance(screened := self._screened(item), Lost):
                yield screened
                if not (item.acs and item.acs.heads):
                    return
                item = item.acs  # A separate ACS still serves the others.
            else:
                item = screened
        if isinstance(item, Lost):
            yield item
        else:
            yield from self._pairing.add(item, self.sorter.has_flagged_calibration, closing)

    def _burst(self, items: Iterator[Finished], closing: bool) -> Iterator[Pair | Lost | None]:
        if self._separation:
            yield from self._separation.add(items)
            return
        slices: set[int] = set()
        for item in items:
            if isinstance(item, Volume):
                if item.key.slice in slices and not item.acs:
                    slices.clear()
                    yield None  # Which ACS it gets depends on whether the last one can be fitted.
                slices.add(item.key.slice)
            yield from self._paired(item, closing)
            del item

    def _finished(self, messages: Iterable[object]) -> Iterator[Pair | Lost | None]:
        sorter = self.sorter
        for message in messages:
            if finished := sorter.take(message):
                with self.rehearsals.ending():
                    # Popping lets go of each volume once it is sent.
                    yield from self._burst((finished.pop(0) for _ in range(len(finished))), False)
                yield None
        if self._context.noise_store and sorter.prescan.line_count:
            self._context.noise_store.remember(sorter.prescan)
        if unused := sorter.slices_without_image():
            names = ", ".join(map(str, unused[:_MOST_SLICES])) + ", ..." * (
                len(unused) > _MOST_SLICES
            )
            self.warn(
                f"some slices ({names}) have calibration lines, but no imaging lines; if the scan "
                "is simultaneous multi-slice (multiband), each image shows several slices at once, "
                "so set multiband to their number"
            )
        for key in sorter.volumes_set_aside():
            self._faults.add(key, f"is left out: {_ALL_SURFACE_COIL}")
        with self.rehearsals.ending():
            yield from self._burst(sorter.close(), closing=True)
        yield None
        if self._separation:
            self._separation.close()
        yield from self._pairing.close(sorter.has_flagged_calibration)
        yield None

    def _ready(self, item: Pair | Lost) -> Iterator[PendingVolume]:
        if isinstance(item, Lost):
            self._lose(item)
            return
        try:
            pending = self._pending(*item)
        except ExactGrappaError as error:
            self.reject(item[0], error)
        else:
            yield pending

    def _report_unused(self) -> None:
        aside, dropped = self.sorter.set_aside, self.sorter.stored.dropped
        counts = ", ".join(f"{count} {kind}" for kind, count in sorted(aside.items()))
        notes = {
            f"set aside as not image data: {counts}": bool(aside),
            f"{dropped['zeros']} lines of zeros count as not acquired": dropped["zeros"],
            "zeros at the ends of the readout count as not acquired": self.sorter.stored.zero_ends,
            f"{dropped['copies']} lines are exact copies, and count once": dropped["copies"],
        }
        for text in filter(notes.get, notes):
            self._context.diagnostics.add(note("scan", text))

    def volumes(self, messages: Iterable[object]) -> Iterator[PendingVolume]:
        """Yield each volume as soon as it is finished. One that cannot be made is left out."""
        return filter(None, self.arrivals(messages))

    def arrivals(self, messages: Iterable[object]) -> Iterator[PendingVolume | None]:
        """Yield the `volumes`, with None wherever those so far must be fitted before going on."""
        for item in self._finished(messages):
            yield from [None] if item is None else self._ready(item)
            del item
        self._report_unused()
        if self._lost and self._lost == self.volume_count:
            raise ExactGrappaError(
                f"none of the {self._lost} volumes can be made; {self._first_loss}"
            )
        self._faults.close()
        if self.sorter.coils:
            return
        flagged = self.sorter.set_aside[SURFACE_COIL_KIND]
        hint = f". Noise aside, {_ALL_SURFACE_COIL}" if flagged else ""
        if not self.sorter.prescan.line_count:
            raise ExactGrappaError(f"the scan has no imaging lines{hint}")
        if self._context.noise_store is None:
            raise ExactGrappaError(
                "the scan holds only noise; pass it with --noise to the scan that it belongs to"
                + hint
            )
        kept = "is kept for later scans" if self.sorter.prescan.measurement_id else "has no ID"
        self._context.diagnostics.add(note("scan", f"the scan holds only noise, which {kept}"))
