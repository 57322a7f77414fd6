"""Which noise covariance a volume gets."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from exact_grappa.assembly.readout import Readout
from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.readout_noise import levelled, shaped, with_margins
from exact_grappa.calibration.solver import Warn
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.covariance.background import Readouts
from exact_grappa.core.covariance.check import lacks_filter, noise_mismatch, repeated_channels
from exact_grappa.core.covariance.estimate import noise_from_data
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.mrd.prescan import Prescan

_MOST_OFFSETS = 16
_ESTIMATES = {"background": "in the planes that hold no object", "mad": "by the wavelet MAD"}


def _readouts(volume: Volume, readout: Readout) -> Readouts | None:
    """Return a volume's specimens with their oversampled margins, if they have any."""
    distinct = {(line.z, line.y): (line, data) for line, data in volume.specimens}
    if readout.passband == 1 or not distinct:
        return None
    echo = next(iter(distinct.values()))[0].echo
    # EPI's polarities may lie a sample apart, which changes no plane's power.
    alike = (
        (line, data)
        for line, data in distinct.values()
        if line.echo == echo or (readout.epi and line.echo.samples == echo.samples)
    )
    lines, samples = zip(*alike, strict=True)
    whole = with_margins(readout)
    planes = whole.transform(echo, list(samples))
    variance = np.array([whole.variance(echo, line.dwell) for line in lines])
    return Readouts(Lines(np.array([(line.z, line.y) for line in lines]), (planes,)), variance)


def _levelled(volume: Volume, readout: Readout) -> Volume:
    """Return a volume whose noise profile is the receiver's alone."""
    return replace(volume, lines=levelled(volume.lines, readout)[0])


class NoiseChoice:
    """In order: a measurement that the user named, the longer of two prescans, the data."""

    def __init__(self, context: Context, setting: str, own: Prescan, warn: Warn) -> None:
        self._context, self._setting, self._own, self._warn = context, setting, own, warn
        self._measured: tuple[int, Noise | None] | None = None
        """With the number of own noise lines at that time."""
        self._background: Noise | None = None
        self._checked: set[str] = set()
        self._shaped = lru_cache(_MOST_OFFSETS)(shaped)
        """It gives the same object again, so that models and maps are reused."""

    @cached_property
    def _named(self) -> Prescan | None:
        """The measurement that the header names."""
        header, store = self._context.header, self._context.noise_store
        found = store.find(header) if store else None
        if not found and (names := [n for n in header.noise_ids if n != header.measurement_id]):
            self._warn(
                f"the noise measurement {' or '.join(map(quoted, names[:3]))}, which the header "
                "names, is missing; send it before the scan, or pass it with --noise"
            )
        return found

    def _measure(self, volume: Volume, readout: Readout) -> Noise | None:
        """Return the longest prescan's noise. Only its warnings count, and its faults if alone."""
        own = self._own if self._own.line_count else None
        prescans = [self._context.noise] if self._context.noise else [own, self._named]
        found, faults = [], []
        for prescan in filter(None, prescans):
            notes: list[str] = []
            try:
                noise = prescan.noise(
                    self._context.header, volume.lines.coils, readout, notes.append
                )
            except ExactGrappaError as error:
                faults.append((prescan, error))
                continue
            if noise and prescan is not own:
                noise = replace(noise, source="separate")
            found.append((noise.samples or 0 if noise else 0, noise, notes))
        _, noise, notes = max(found, key=lambda each: each[0], default=(0, None, []))
        for prescan, fault in faults:
            if noise is None:
                raise fault
            if prescan is not own:
                notes.append(f"the scan's own noise lines are used, because {fault}")
        if noise and lacks_filter(volume.lines, volume.sampling, noise):
            noise = replace(noise, profile=None)
            notes.append(
                "the noise measurement falls off towards the ends of the readout, and the data's "
                "noise does not, as when oversampling was removed; the noise is taken as flat"
            )
        for note in notes:
            self._warn(note)
        return noise

    def _from_prescan(self, volume: Volume, readout: Readout) -> Noise | None:
        count = 0 if self._context.noise else self._own.line_count
        if not self._measured or self._measured[0] != count:
            self._measured = count, self._measure(_levelled(volume, readout), readout)
        return self._measured[1]

    def _whitened(self, estimate: Noise, readout: Readout) -> Noise | None:
        """Return Gadgetron's white noise, if the covariance estimated from the data allows it."""
        values, share = (
            np.linalg.eigvalsh(estimate.covariance),
            self._context.header.noise_bandwidth,
        )
        # Gadgetron leaves a variance of 2 b over the whole band, or of 1 if a dwell time is 0.
        # Signal can only raise the estimate, so a low one shows that the noise's own dwell was 0.
        level = 2 * share if readout.dwell and values.mean() > min(2 * share, 1.5) * 0.8 else 1
        # A real receiver's passband has 1 / b of that. Again, a low estimate shows a flat spectrum.
        filtered = readout.passband < 1 or estimate.profile is not None
        if filtered and values.mean() > level / share**0.5:
            level /= share
        # Signal inflates the largest eigenvalues, so only the lower ones can show unequal coils.
        low, middle = np.percentile(values, [25, 60], method="lower") / level
        if 1 / 3 < low < 2.5 and middle < 2.5 * low:
            white = np.diag(np.full(len(values), level, complex))
            return Noise(white, "whitened", profile=estimate.profile)
        self._warn(
            "noise_source is whitened, but the data's noise is not; Gadgetron passes data on "
            "unchanged when it has no noise measurement"
        )
        return None

    def _from_data(self, volume: Volume, readout: Readout) -> Noise:
        def estimated(force_mad: bool) -> Noise:
            lines, correlation = levelled(volume.lines, readout)
            wide = None if force_mad else _readouts(volume, readout)
            return noise_from_data(
                lines, volume.sampling, volume.band, wide, force_mad, correlation
            )

        if self._setting == "mad":
            return estimated(force_mad=True)
        estimate = self._background or estimated(force_mad=False)
        if estimate.source == "background":  # Pure noise is the same in every volume.
            self._background = estimate
        if self._setting == "whitened" and (
            noise := self._whitened(estimate, readout) or self._from_prescan(volume, readout)
        ):
            return noise
        self._warn(
            "no noise measurement: the noise is estimated from the data "
            f"{_ESTIMATES[estimate.source]}, so the maps are less certain"
        )
        return estimate

    def _check(self, volume: Volume, readout: Readout, noise: Noise) -> None:
        """Warn where the noise and the data contradict each other."""
        measured = noise.source in ("prescan", "separate")
        if self._context.noise and not measured and self._setting != "auto":
            self._warn(f"noise_source is {self._setting}, so the separate noise is not used")
        lost = volume.lines.coils - Prewhitening.of(noise.covariance).channels
        if (repeated := repeated_channels(volume.lines)) > lost:
            self._warn(
                f"{repeated} of {volume.lines.coils} channels are dead or duplicate others in the "
                "imaging lines, so the maps are less certain"
            )
        elif measured and (
            ratio := noise_mismatch(
                volume.lines, volume.sampling, noise, volume.band, _readouts(volume, readout)
            )
        ):
            size = f"{max(ratio, 1 / ratio):.3g} times {'stronger' if ratio > 1 else 'weaker'}"
            self._warn(
                f"the noise in the data looks about {size} than the noise measurement says, so "
                "the noise and SNR maps are probably wrong by that factor; check the "
                "measurement's scale and dwell time, or set noise_source=mad"
            )

    def _in_planes(self, noise: Noise, volume: Volume, readout: Readout) -> Noise:
        # White noise is the same wherever the slice lies.
        return self._shaped(noise, readout if noise.profile is None else readout.at(volume.head))

    @property
    def _prefers_prescan(self) -> bool:
        # Whitening swallows the noise lines, so if any are left, nothing has whitened the data.
        return self._setting == "auto" or (self._setting == "whitened" and self._own.line_count > 0)

    @property
    def may_be_measured(self) -> bool:
        """Whether a prescan is wanted, and one has arrived or is named."""
        known = self._context.noise or self._own.line_count or self._context.header.noise_ids
        return self._prefers_prescan and bool(known)

    def measured(self, volume: Volume, readout: Readout) -> Noise | None:
        """Return the prescan's noise as `choose` would, without holding it against the data."""
        noise = self._from_prescan(volume, readout)
        return noise and self._in_planes(noise, volume, readout)

    def choose(self, volume: Volume, readout: Readout, earlier: Noise | None) -> Noise:
        """Return the best noise known now. An `earlier` estimate from the data is not repeated."""
        noise = self._from_prescan(volume, readout) if self._prefers_prescan else None
        if earlier and not noise:
            return earlier
        noise = noise or self._from_data(volume, readout)
        if noise.source not in self._checked:
            self._checked.add(noise.source)
            self._check(_levelled(volume, readout), readout, noise)
        return self._in_planes(noise, volume, readout)
