"""The path of a scan, from its acquisitions to its fitted volumes.

    collect -> assemble -> choose the ACS and the noise -> fit

Each stage has one job, and hands a frozen value to the next. This module only connects them,
decides which volumes are worked on side by side, and leaves out those that fail.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from exact_grappa.assembly.assembler import Assembler, volumes_at_once
from exact_grappa.assembly.collection.collected import FinishedVolumes, LateLines, LikelyFinished
from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.pulseq import PulseqWatch
from exact_grappa.assembly.relabelling.stream import Relabeller
from exact_grappa.assembly.volume import LostVolume
from exact_grappa.calibration.ahead import FitsAhead
from exact_grappa.calibration.choice import Chooser, ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import Fit
from exact_grappa.calibration.fit.slice_calibration import SliceCalibration
from exact_grappa.calibration.scan_end import low_response_notes, noise_only_note, set_aside_notes
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import CancelledError, ExactGrappaError, UsageError
from exact_grappa.common.settings import parse_settings
from exact_grappa.common.store import STORE
from exact_grappa.common.threads import in_parallel
from exact_grappa.core.foreground import MeanResponse
from exact_grappa.core.grappa.collapsed_volume import CollapsedVolume, lines_for
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.mean_response import mean_response
from exact_grappa.mrd.flag_census import FlagCensus
from exact_grappa.mrd.siemens_header import SiemensHeader


@dataclass(frozen=True, eq=False)
class FittedVolume:
    """A volume at the end of the path.

    Attributes:
        chosen: The volume, with its ACS and its noise.
        fit: Its model, and how that was found.
        samples: Its lines as the model takes them, or the collapsed lines of its multiband group.
        response: The mean response in the object, as the first volume with this model shows it.
    """

    chosen: ChosenVolume
    fit: Fit
    samples: Lines | CollapsedVolume
    response: MeanResponse

    @property
    def lines(self) -> Lines:
        """Its lines as the model takes them."""
        return lines_for(self.fit.model, self.samples)


_Attempt = FittedVolume | ExactGrappaError


def _with_groups_joined(attempts: list[_Attempt]) -> list[_Attempt]:
    """Give the slices that were fitted together to the same lines one `CollapsedVolume`."""
    groups: defaultdict[Hashable, dict[int, CollapsedVolume]] = defaultdict(dict)
    for index, attempt in enumerate(attempts):
        if isinstance(attempt, FittedVolume) and isinstance(attempt.samples, CollapsedVolume):
            groups[attempt.samples.lines, attempt.fit.weights][index] = attempt.samples
    joined: dict[int, CollapsedVolume] = {}
    for slices in groups.values():
        joined |= dict.fromkeys(slices, CollapsedVolume.joined(list(slices.values())))
    return [
        replace(attempt, samples=joined[index])
        if isinstance(attempt, FittedVolume) and index in joined
        else attempt
        for index, attempt in enumerate(attempts)
    ]


_Round = list[tuple[ChosenVolume, list[Diagnostic]]]
"""Volumes of different slices, whose fits are independent. Each comes with what was found since the
volume before it. That is reported only in the volume's turn, so that the order of the warnings does
not depend on the size of the rounds, and thus not on the number of threads."""


class ScanPath:
    """Leads one scan along the path.

    Attributes:
        settings: The settings of the scan.
        census: The flags and counters that its lines have used so far.
        collector: What the scan has brought so far.
        has_ended: Whether its last line has been read.
    """

    def __init__(self, context: Context) -> None:
        self.settings = parse_settings(context.properties)
        self.has_ended = False
        self._context = context
        self._is_multiband = multiband_factor(context.header, self.settings) > 1
        self._unreported = list(context.header.diagnostics)
        header, report = context.header, self._unreported.append
        self.census = FlagCensus(header.is_siemens, report)
        self._pulseq = PulseqWatch(header, report)
        self.collector = Collector(header, self.settings, context.buffer_limit, report)
        self._name = self.collector.volumes.name
        self._assembler = Assembler(header, self.settings, self._name, report)
        self._chooser = Chooser(context, self.settings, self._name, report)
        self._calibrations: dict[int, SliceCalibration] = {}
        """The latest of each slice."""
        self._responses: list[MeanResponse] = []
        self._volume_count = self._lost_count = 0
        self._first_loss = ""

    def fitted_volumes(self, messages: Iterable[object]) -> Iterator[FittedVolume]:
        """Yield each volume of the scan as soon as it is fitted. One that fails is left out."""
        for volumes in self._rounds(messages, FitsAhead(self._context, self.settings)):
            yield from self._fitted_round(volumes)
        self._context.diagnostics.extend(low_response_notes(self._responses))

    def chosen_volumes(self, messages: Iterable[object]) -> Iterator[ChosenVolume]:
        """Yield each volume before its fit. The caller may then `fit` it, or `leave_out` it."""
        for volumes in self._rounds(messages, ahead=None):
            while volumes:
                self._context.diagnostics.extend(volumes[0][1])
                yield volumes.pop(0)[0]

    def fit(self, chosen: ChosenVolume) -> FittedVolume:
        """Fit one of the `chosen_volumes`, as `fitted_volumes` would."""
        return self._kept(self._fitted(chosen))

    @property
    def has_one_volume(self) -> bool:
        """Whether the lines so far make a single volume, whose failure is that of the scan."""
        return self.collector.volumes.begun == 1 and not self._is_multiband

    def leave_out(self, chosen: ChosenVolume, error: ExactGrappaError) -> None:
        """Leave out a volume that cannot be fitted. If it is the only one, raise the error."""
        self._chooser.withdraw(chosen.volume)
        self._context.diagnostics.add(self._loss(LostVolume(chosen.volume.key, error)))

    def _checked(self, messages: Iterable[object]) -> Iterable[object]:
        """Check the lines' flags and counters, and give a counter to images that lack one."""
        header = self._context.header
        messages = self.census.watch(messages)
        if not (header.is_siemens and header.encodings):
            return messages
        siemens = SiemensHeader.of(header)
        if siemens.is_pulseq:
            messages = self._pulseq.watch(messages)
        limit, report = self._context.buffer_limit, self._unreported.append
        return Relabeller(siemens, header.encodings[0], limit, report).relabelled(messages)

    def _rounds(self, messages: Iterable[object], ahead: FitsAhead | None) -> Iterator[_Round]:
        """Collect, assemble and choose. A round must be emptied before the next is asked for."""
        try:
            for event in self.collector.collect(self._checked(messages)):
                if isinstance(event, LikelyFinished):
                    if ahead:
                        ahead.start(event)
                elif isinstance(event, LateLines):
                    self._assembler.check_late_lines(event)
                else:
                    if ahead:
                        ahead.finish()
                    yield from self._rounds_of(event)
                del event  # A volume must not stay in memory while the next one is read.
        except ExactGrappaError:
            self._pulseq.settle()  # The lack of labels may be the cause.
            raise
        finally:
            if ahead:
                ahead.finish()
            self._context.diagnostics.extend(self._take_unreported())
        self._finish()

    def _rounds_of(self, batch: FinishedVolumes) -> Iterator[_Round]:
        self.has_ended = batch.is_last
        if batch.is_last and batch.prescan and self._context.noise_store:
            self._context.noise_store.remember(batch.prescan)
        volumes: _Round = []
        for outcome in self._assembler.outcomes(
            batch.volumes, self.collector.filing.admission.coils
        ):
            # Which ACS a volume gets depends on whether the last one of its slice can be fitted.
            if outcome.key and _has_slice(volumes, outcome.key.slice):
                yield volumes
            yield from self._gathered(self._chooser.take(outcome, batch), volumes)
            del outcome
        if batch.is_last:
            self._assembler.close()
            yield from self._gathered(self._chooser.close(batch), volumes)
        if volumes:
            yield volumes
        self._context.diagnostics.extend(self._take_unreported())

    def _gathered(
        self, choices: Iterable[ChosenVolume | LostVolume], volumes: _Round
    ) -> Iterator[_Round]:
        """Add volumes to the round, and yield it whenever it can take no more."""
        for choice in choices:
            self._volume_count += 1
            if isinstance(choice, LostVolume):
                self._unreported.append(self._loss(choice))
                continue
            if _has_slice(volumes, choice.volume.key.slice):
                yield volumes
            volumes.append((choice, self._take_unreported()))
            # The slices of a multiband group are spread over their repetition, and stay together.
            if not self._is_multiband and len(volumes) >= _at_once(choice):
                yield volumes

    def _take_unreported(self) -> list[Diagnostic]:
        found = self._unreported.copy()
        self._unreported.clear()
        return found

    def _fitted(self, chosen: ChosenVolume) -> FittedVolume:
        fit = chosen.fit(self.settings, self._calibrations.get(chosen.volume.key.slice))
        model, samples = fit.model, fit.samples(chosen.volume.kspace)
        response = STORE.get(
            model, "mean response", lambda: mean_response(model, lines_for(model, samples))
        )
        return FittedVolume(chosen, fit, samples, response)

    def _attempt(self, chosen: ChosenVolume) -> _Attempt:
        try:
            return self._fitted(chosen)
        except ExactGrappaError as error:
            return error

    def _kept(self, fitted: FittedVolume) -> FittedVolume:
        self._calibrations[fitted.chosen.volume.key.slice] = fitted.fit.calibration
        self._context.diagnostics.extend(fitted.fit.warnings)
        self._responses.append(fitted.response)
        return fitted

    def _fitted_round(self, volumes: _Round) -> Iterator[FittedVolume]:
        """Empty a round, and fit its volumes side by side."""
        choices, diagnostics = zip(*volumes, strict=True)
        volumes.clear()
        # Looking up the model of a later repetition is quicker than handing it to a thread.
        if all(map(self._is_calibrated, choices)) or _at_once(choices[0]) == 1:
            attempts: Iterable[_Attempt] = map(self._attempt, choices)
        else:
            attempts = in_parallel("slices", self._attempt, choices)
        if self._is_multiband:
            attempts = _with_groups_joined(list(attempts))
        for chosen, found_before, attempt in zip(choices, diagnostics, attempts, strict=True):
            self._context.diagnostics.extend(found_before)
            if isinstance(attempt, ExactGrappaError):
                self.leave_out(chosen, attempt)
            else:
                yield self._kept(attempt)

    def _is_calibrated(self, chosen: ChosenVolume) -> bool:
        calibration = self._calibrations.get(chosen.volume.key.slice)
        return calibration is not None and calibration.acs == chosen.acs_for_fit

    def _loss(self, lost: LostVolume) -> Diagnostic:
        """Count a lost volume and return its warning, or raise its error if that ends the scan."""
        is_only_volume = self.has_one_volume and lost.key.average is None
        if is_only_volume or isinstance(lost.error, UsageError | CancelledError):
            raise lost.error
        name = self._name(lost.key)
        self._lost_count += 1
        self._first_loss = self._first_loss or f"{name}: {lost.error}"
        return warning("volume-left-out", f"is left out: {lost.error}", name)

    def _finish(self) -> None:
        diagnostics = self._context.diagnostics
        diagnostics.extend([*set_aside_notes(self.collector), *self._assembler.notes()])
        if self._lost_count and self._lost_count == self._volume_count:
            raise ExactGrappaError(
                f"none of the {self._lost_count} volumes can be made; {self._first_loss}"
            )
        diagnostics.summarize_volumes()
        if not self.collector.filing.admission.coils:
            diagnostics.add(noise_only_note(self.collector, self._context.noise_store is not None))


def _at_once(chosen: ChosenVolume) -> int:
    return volumes_at_once(chosen.volume.lines.coils, chosen.volume.geometry.shape)


def _has_slice(volumes: _Round, counter: int) -> bool:
    return any(chosen.volume.key.slice == counter for chosen, _ in volumes)
