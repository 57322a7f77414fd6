"""Choose the noise of each volume of a scan.

In order of preference, it comes from a measurement that the user named; from the longer of the
scan's own prescan and the one that its header names; or from the data. The data also come before
a prescan that is too short, and the setting `noise_source` can put them first.
"""

from contextlib import suppress
from functools import cached_property

from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.noise.across_slices import SliceEstimates
from exact_grappa.calibration.noise.along_x import noise_in_planes
from exact_grappa.calibration.noise.from_data import (
    MEASURED_SOURCES,
    contradictions,
    estimated_noise,
)
from exact_grappa.calibration.noise.from_prescan import Measured, best_measurement
from exact_grappa.calibration.noise.whitened import inexact_whitening, whitened_noise
from exact_grappa.common.diagnostics import Diagnostic, Report, warning
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.prescan import TooFewSamplesError
from exact_grappa.core.covariance.short_prescan import (
    how_estimated,
    is_better,
    is_too_short,
    replaced_warning,
)
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.mrd.prescan import Prescan


def _at_slice(noise: Noise, volume: Volume) -> Noise:
    """Return the noise of a volume's transformed lines. White noise is the same in every slice."""
    readout = volume.readout if noise.profile is None else volume.readout.for_slice(volume.head)
    return noise_in_planes(noise, readout)


def _how_to_supply(store: NoiseStore | None) -> str:
    """Say how a missing noise measurement reaches this host. Only online hosts have a store."""
    if store is None:
        return "pass it with --noise"
    if store.outlives_scan:
        return "send it before the scan"
    return "give Gadgetron a folder in EXACT_GRAPPA_NOISE_DIR, and send it before the scan"


class NoiseChoice:
    """Chooses the noise of one scan's volumes, and remembers what holds for them all."""

    def __init__(self, context: Context, noise_source: str, report: Report) -> None:
        """`noise_source` is the setting of that name."""
        self._context, self._setting, self._report = context, noise_source, report
        self._measured: dict[Prescan | None, Measured] = {}
        """The latest measured noise, under the scan's own prescan as it was then."""
        self._estimates = SliceEstimates()
        self._inexact_whitening: Diagnostic | None = None
        """The first such warning. It holds for the whole scan."""
        self._checked_sources: set[str] = set()

    def choose(self, volume: Volume, own: Prescan | None, earlier: Noise | None) -> Noise:
        """Return the best noise that is known by now.

        Args:
            volume: The volume whose noise is wanted.
            own: The noise lines that the scan has brought so far.
            earlier: The noise of the last volume that had the same ACS. An estimate from the data
                is not made again then, so that both volumes share their model.
        """
        noise = self._good_prescan(volume, own) if self._prefers_prescan(own) else None
        if noise is None and earlier is not None:
            return earlier
        if noise is None:
            noise = self._without_good_prescan(volume, own)
        if noise.source not in self._checked_sources:
            self._checked_sources.add(noise.source)
            self._check(volume, noise)
        return _at_slice(noise, volume)

    def measured(self, volume: Volume, own: Prescan | None) -> Noise | None:
        """Return what `choose` would if that surely is a prescan's noise, and otherwise None."""
        noise = self._good_prescan(volume, own) if self._prefers_prescan(own) else None
        return _at_slice(noise, volume) if noise else None

    def _prefers_prescan(self, own: Prescan | None) -> bool:
        # Whitening swallows the noise lines, so if any are left, nothing has whitened the data.
        return self._setting == "auto" or (self._setting == "whitened" and own is not None)

    @cached_property
    def _named_by_header(self) -> Prescan | None:
        header, store = self._context.header, self._context.noise_store
        prescan = store.find(header) if store else None
        names = [name for name in header.noise_ids if name != header.measurement_id]
        if prescan is None and names:
            text = (
                f"the noise measurement {' or '.join(map(quoted, names[:3]))}, which the header "
                f"names, is missing; {_how_to_supply(store)}"
            )
            self._report(warning("named-noise-missing", text))
        return prescan

    def _measure(self, volume: Volume, own: Prescan | None) -> Measured:
        if self._context.noise:
            own = None
        if own not in self._measured:
            given = [self._context.noise] if self._context.noise else [own, self._named_by_header]
            prescans = [prescan for prescan in given if prescan]
            self._measured = {own: best_measurement(prescans, own, self._context.header, volume)}
        return self._measured[own]

    def _used(self, measured: Measured) -> Noise | None:
        """Return a prescan's noise, and give its warnings, which matter only if it is used."""
        for diagnostic in measured.warnings:
            self._report(diagnostic)
        return measured.noise

    def _good_prescan(self, volume: Volume, own: Prescan | None) -> Noise | None:
        """Return the noise of the best prescan, unless there is none or it is too short."""
        with suppress(TooFewSamplesError):
            measured = self._measure(volume, own)
            if measured.noise is None or not is_too_short(measured.noise):
                return self._used(measured)
        return None

    def _without_good_prescan(self, volume: Volume, own: Prescan | None) -> Noise:
        if self._setting == "mad":
            return estimated_noise(volume, force_mad=True)
        if not self._prefers_prescan(own):
            noise = self._whitened(volume) or self._good_prescan(volume, own)
            if noise:
                return noise
        try:
            measured = self._measure(volume, own)
        except TooFewSamplesError as error:
            return self._in_place_of_unusable(error, volume)
        if measured.noise:
            return self._better_of(measured, volume)
        estimate = self._estimates.of(volume)
        text = (
            "no noise measurement: the noise is estimated from the data "
            f"{how_estimated(estimate)}, so the maps are less certain"
        )
        self._report(warning("noise-estimated", text))
        return estimate

    def _in_place_of_unusable(self, fault: TooFewSamplesError, volume: Volume) -> Noise:
        try:
            estimate = self._estimates.of(volume)
        except ExactGrappaError as error:
            raise ExactGrappaError(f"{fault}, and {error} that is longer") from error
        self._report(replaced_warning(fault.samples, estimate))
        return estimate

    def _better_of(self, too_short: Measured, volume: Volume) -> Noise:
        """Return the estimate from the data if that is better than a short prescan's noise."""
        noise = too_short.noise
        assert noise and noise.samples
        with suppress(ExactGrappaError):  # The volume may be too small for an estimate.
            estimate = self._estimates.of(volume)
            if is_better(estimate, noise):
                self._report(replaced_warning(noise.samples, estimate))
                return estimate
        self._used(too_short)
        return noise

    def _whitened(self, volume: Volume) -> Noise | None:
        estimate = self._estimates.of(volume)
        noise = whitened_noise(estimate, volume.readout, self._context.header)
        if noise is None:
            text = (
                "noise_source is whitened, but the data's noise is not what NoiseAdjustGadget "
                "leaves, so the setting is ignored; check that this gadget is in the chain and "
                "had a noise measurement, without which it changes nothing"
            )
            self._report(warning("noise-not-whitened", text))
            return None
        self._inexact_whitening = self._inexact_whitening or inexact_whitening(estimate, noise)
        if self._inexact_whitening and estimate.source == "background":
            self._report(self._inexact_whitening)
            return estimate
        return noise

    def _check(self, volume: Volume, noise: Noise) -> None:
        if self._context.noise and noise.source not in MEASURED_SOURCES and self._setting != "auto":
            text = f"noise_source is {self._setting}, so the separate noise is not used"
            self._report(warning("separate-noise-unused", text))
        for diagnostic in contradictions(volume, noise):
            self._report(diagnostic)
