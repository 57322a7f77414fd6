"""Choose the ACS and the noise of each assembled volume, which makes it ready for the fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from exact_grappa.assembly.collection.collected import FinishedVolumes
from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.multiband.separation import SliceReference
from exact_grappa.assembly.volume import (
    AcsLines,
    LostVolume,
    Outcome,
    Volume,
    VolumeError,
    VolumeKey,
)
from exact_grappa.calibration.acs_choice import AcsChoice
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import Fit, fit
from exact_grappa.calibration.fit.prepared_acs import Acs
from exact_grappa.calibration.fit.slice_calibration import SliceCalibration
from exact_grappa.calibration.noise.choice import NoiseChoice
from exact_grappa.calibration.separate_acs import separate_acs_warnings
from exact_grappa.calibration.undersample import undersampled
from exact_grappa.common.diagnostics import Diagnostic, Report, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.mrd.prescan import Prescan


@dataclass(frozen=True, eq=False)
class ChosenVolume:
    """A volume with the ACS and the noise that were chosen for it.

    Attributes:
        volume: The volume.
        acs: Its calibration lines.
        noise: The noise of its lines.
        reuses_acs: Whether the calibration lines came with another volume, or served one before.
    """

    volume: Volume
    acs: AcsLines
    noise: Noise
    reuses_acs: bool = False

    @property
    def holds_acs(self) -> bool:
        """Whether the calibration lines are among the volume's own lines."""
        return self.acs.kind in ("embedded", "centre") and not self.reuses_acs

    @property
    def acs_for_fit(self) -> Acs:
        """The calibration lines, with those of any slices that are excited with this one."""
        if isinstance(self.acs, SliceReference):
            return Acs(self.acs.group.references, self.acs.member, self.acs.group.blips)
        return Acs((self.acs.lines,))

    def fit(self, settings: Settings, earlier: SliceCalibration | None) -> Fit:
        """Fit it. `earlier` is the calibration of the previous volume of its slice, if any."""
        kspace, acs = self.volume.kspace, self.acs_for_fit
        return fit(kspace, acs, self.noise, settings, holds_acs=self.holds_acs, earlier=earlier)


class Chooser:
    """Makes the choices for the volumes of one scan, in order."""

    def __init__(
        self, context: Context, settings: Settings, name: Callable[[VolumeKey], str], report: Report
    ) -> None:
        """`name` gives the name of a volume for a message."""
        self._header, self._settings = context.header, settings
        self._name, self._report = name, report
        # `undersample` keeps one lattice throughout, so no volume need wait for a time average.
        self._acs = AcsChoice(context.buffer_limit, averages_thin_acs=not settings.undersample)
        self._noise = NoiseChoice(context, settings.noise_source, report)
        self._last_acs: dict[int, AcsLines] = {}
        """By slice."""
        self._last_noise: dict[int, tuple[Lines, Noise]] = {}
        """By the first slice of a group: its calibration lines, and the noise that they had."""
        self._announced_kinds: set[str] = set()

    def take(self, outcome: Outcome, batch: FinishedVolumes) -> Iterator[ChosenVolume | LostVolume]:
        """Take an outcome of assembly, and yield the volumes that are now ready, or lost.

        `batch` is the event that the outcome came with, which says what is known of the scan.
        """
        acquired = outcome
        if isinstance(outcome, Volume) and self._settings.undersample:
            outcome = self._undersampled(outcome)
        if isinstance(outcome, LostVolume):
            yield outcome
            return
        for volume, acs in self._acs.add(outcome, batch.scan_has_flags, batch.is_last):
            # The lines that `undersample` has dropped still serve to estimate the noise.
            all_lines = acquired if volume is outcome and isinstance(acquired, Volume) else volume
            yield self._chosen(volume, acs, all_lines, batch.prescan)

    def close(self, batch: FinishedVolumes) -> Iterator[ChosenVolume | LostVolume]:
        """Yield the volumes that still wait for an ACS after the scan's last batch."""
        for waiting in self._acs.close(batch.scan_has_flags):
            if isinstance(waiting, LostVolume):
                yield waiting
            else:
                volume, acs = waiting
                yield self._chosen(volume, acs, volume, batch.prescan)

    def withdraw(self, volume: Volume) -> None:
        """Note that a volume could not be fitted, so that later ones do not get its ACS."""
        self._acs.withdraw(volume)

    def _undersampled(self, volume: Volume) -> Volume | LostVolume:
        try:
            return undersampled(volume, self._settings, self._report)
        except ExactGrappaError as error:
            return LostVolume(volume.key, error.with_traceback(None))

    def _chosen(
        self, volume: Volume, acs: AcsLines, all_lines: Volume, prescan: Prescan | None
    ) -> ChosenVolume | LostVolume:
        if not self._last_acs:
            for diagnostic in self._idle_settings():
                self._report(diagnostic)
        try:
            if volume.sampling.missing.any() and acs.lines.is_blank:
                raise VolumeError("the calibration lines hold only zeros")
            noise = self._noise_of(all_lines, acs, prescan)
        except ExactGrappaError as error:
            self.withdraw(volume)
            return LostVolume(volume.key, error)
        has_served = self._last_acs.get(volume.key.slice) is acs
        self._last_acs[volume.key.slice] = acs
        if not has_served:
            self._describe_new_acs(volume, acs)
        return ChosenVolume(volume, acs, noise, has_served or acs.key not in (None, volume.key))

    def _noise_of(self, volume: Volume, acs: AcsLines, prescan: Prescan | None) -> Noise:
        first_slice, first_lines = volume.key.slice, acs.lines
        if isinstance(acs, SliceReference):
            first_slice, first_lines = acs.slices[0], acs.group.references[0]
        last_lines, last_noise = self._last_noise.get(first_slice, (None, None))
        earlier = last_noise if last_lines is first_lines else None
        noise = self._noise.choose(volume, prescan, earlier)
        self._last_noise[first_slice] = first_lines, noise
        return noise

    def _idle_settings(self) -> Iterator[Diagnostic]:
        settings = self._settings
        if settings.acs != Settings.acs and not settings.undersample:
            yield warning("setting-has-no-effect", "acs has no effect without undersample")
        if settings.fov_shift is not None and multiband_factor(self._header, settings) == 1:
            yield warning("setting-has-no-effect", "fov_shift has no effect without multiband")

    def _describe_new_acs(self, volume: Volume, acs: AcsLines) -> None:
        """Warn of a separate ACS that does not match, or say how an unflagged one was found."""
        if acs.heads:
            for diagnostic in separate_acs_warnings(volume, acs, self._name(volume.key)):
                self._report(diagnostic)
        if acs.kind in self._announced_kinds or not volume.sampling.missing.any():
            return
        self._announced_kinds.add(acs.kind)
        if acs.kind == "centre":
            count = len(acs.lines.positions)
            text = (
                f"no line is flagged as calibration; using the fully sampled centre, {count} lines"
            )
            self._report(note("acs-from-centre", text))
        elif acs.kind == "time average":
            text = "no single frame has enough calibration lines; calibrating on the time average"
            self._report(note("acs-from-time-average", text))
