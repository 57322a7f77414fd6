"""The noise that `fit` uses: from a stated covariance, from raw samples, or from the data.

This is the step that chooses the noise, for a caller with arrays. An x *plane* is one position
along the readout after its FFT. The noise's *profile* is its relative variance in each plane, which
the receiver's filter shapes.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.array_axes import ArrayAxes, numeric_array
from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.common.diagnostics import Diagnostic, Report, warning
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.covariance.check import lacks_filter, noise_mismatch
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.covariance.echoes import EchoSearch
from exact_grappa.core.covariance.estimate import noise_from_data
from exact_grappa.core.covariance.given import (
    checked_correlation,
    checked_covariance,
    checked_pseudo_covariance,
)
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.prescan import TooFewSamplesError, prescan_noise
from exact_grappa.core.covariance.short_prescan import (
    how_estimated,
    is_better,
    is_too_short,
    replaced_warning,
)
from exact_grappa.core.kspace.lines import Lines


@dataclass(frozen=True)
class GivenNoise:
    """The arguments of `fit` that describe the noise. Its docstring explains each."""

    noise: ArrayLike | None
    covariance: ArrayLike | None
    noise_samples: int | None
    noise_profile: ArrayLike | None
    noise_correlation: ArrayLike | Correlation | None
    pseudo_covariance: ArrayLike | None

    def check_usage(self, settings: Settings) -> None:
        """Refuse arguments that cannot be given together."""
        if self.noise is not None and self.covariance is not None:
            raise UsageError("pass noise or covariance, but not both")
        describes_covariance = self.noise_samples is not None or self.noise_profile is not None
        if describes_covariance and self.covariance is None:
            raise UsageError(
                "noise_samples and noise_profile describe covariance; raw samples go in noise="
            )
        if self.pseudo_covariance is not None and settings.partial_fourier == "homodyne":
            raise UsageError("homodyne's maps are for circular noise; leave out pseudo_covariance")

    def chosen(
        self, kspace: SampledKspace, layout: ArrayAxes, report: Report
    ) -> tuple[Noise, Complexes | None]:
        """Return the noise of the acquired lines, and any (coil, coil) pseudo-covariance."""
        if self.covariance is not None:
            noise = _stated_noise(
                self.covariance, self.noise_samples, self.noise_profile, kspace.lines
            )
        elif self.noise is not None:
            noise = _measured_noise(self.noise, kspace, layout, report)
        else:
            noise = _estimated_noise(kspace, report)
        correlation, name = self.noise_correlation, "noise_correlation"
        if correlation is not None:
            if not isinstance(correlation, Correlation):
                correlation = Correlation(numeric_array(correlation, name))
            noise = replace(
                noise, correlation=checked_correlation(correlation, kspace.grid.shape, name)
            )

        pseudo = checked_pseudo_covariance(self.pseudo_covariance, noise.covariance)
        is_partial = kspace.sampling.variance[kspace.sampling.mask].min() < 1
        if pseudo is not None and (is_partial or noise.correlation):
            text = (
                f"the readout is {'correlated' if noise.correlation else 'partial'}, so what "
                "follows from pseudo_covariance is not exact"
            )
            report(warning("pseudo-covariance-inexact", text))
        return noise, pseudo


def _stated_noise(
    covariance: ArrayLike, samples: int | None, profile: ArrayLike | None, lines: Lines
) -> Noise:
    """Check the noise that the caller states, and return it.

    Args:
        covariance: (coil, coil), E[n n^H] of one k-space sample.
        samples: How many samples of each coil the covariance comes from. None means that it is
            exact.
        profile: (x,), the factor on the covariance in each plane. None means 1.
        lines: The acquired lines, which give the numbers of coils and of planes.
    """
    matrix = checked_covariance(covariance, lines.coils)
    if samples is not None:
        if not (np.ndim(samples) == 0 and samples > lines.coils):
            raise ExactGrappaError(
                f"noise_samples must be a number above the {lines.coils} coils, "
                f"not {quoted(samples)}"
            )
        samples = int(samples)
    if profile is not None:
        profile = np.array(profile, float)
        if profile.shape != (lines.planes,) or not (np.isfinite(profile) & (profile > 0)).all():
            raise ExactGrappaError(f"noise_profile must be {lines.planes} positive numbers")
    return Noise(matrix, samples=samples, profile=profile)


def _measured_noise(
    values: ArrayLike, kspace: SampledKspace, layout: ArrayAxes, report: Report
) -> Noise:
    """Return the noise of raw samples, which are treated as a scan's noise prescan is.

    Args:
        values: (coil, sample) or (coil, line, sample), with the coils where the layout has them.
        kspace: The scan, against which the noise's level and spectrum are checked.
        layout: The order of the caller's axes.
        report: Is warned if the samples may not describe the scan's noise.
    """
    lines, sampling, band = kspace.lines, kspace.sampling, kspace.shared_band
    noise_lines, doubts = _noise_lines(values, lines.coils, layout), list[Diagnostic]()
    try:
        noise = prescan_noise([noise_lines], lines.planes, report=doubts.append)
    except TooFewSamplesError as error:
        raise ExactGrappaError(f"{error}; give more samples, or leave out noise") from error
    if noise is None:
        raise ExactGrappaError("noise holds only zeros")
    if noise.samples and is_too_short(noise):
        with suppress(ExactGrappaError):  # The scan may be too small for an estimate.
            estimate = noise_from_data(lines, sampling, band)
            if is_better(estimate, noise):
                report(replaced_warning(noise.samples, estimate))
                return estimate
    for doubt in doubts:
        report(doubt)
    if lacks_filter(lines, sampling, noise):
        # The scan's readout oversampling was removed, and the filter's edges went with it.
        noise = replace(noise, profile=None)
    if noise.profile is not None:
        report(
            warning(
                "noise-not-flat",
                "the spectrum of noise is not flat, and the noise map follows it along x; that is "
                "right only if noise and kspace have the same readout oversampling",
            )
        )
    level_ratio = noise_mismatch(lines, sampling, noise, band)
    if level_ratio:
        report(
            warning(
                "noise-level-mismatch",
                f"the noise in kspace looks {level_ratio:.3g} times as strong as that in noise, so "
                "the noise map is probably wrong by that factor; check the scale and dwell time of "
                "noise",
            )
        )
    return noise


def _estimated_noise(kspace: SampledKspace, report: Report) -> Noise:
    """Estimate the noise from the scan's own lines, and warn that this was necessary."""
    noise = noise_from_data(kspace.lines, kspace.sampling, kspace.shared_band)
    text = "no noise or covariance given: the noise is estimated from the data"
    report(warning("noise-estimated", f"{text} {how_estimated(noise)}"))
    return noise


def _noise_lines(values: ArrayLike, coils: int, layout: ArrayAxes) -> Complexes:
    """Return the caller's raw noise samples as (line, coil, sample)."""
    samples = numeric_array(values, "noise")
    if samples.shape == (coils, coils):
        raise ExactGrappaError("noise takes raw samples; pass a (coil, coil) matrix as covariance=")
    coil_axis = _coil_axis(samples.shape, coils, layout)
    if not np.isfinite(samples).all():
        raise ExactGrappaError("noise holds NaN or infinity")
    samples = np.moveaxis(samples, coil_axis, -2)
    lines = samples.reshape(-1, coils, samples.shape[-1]).astype(np.complex64)
    echoes = EchoSearch()
    for line in lines:
        echoes.add(line)
    echoes.refuse_signal()
    return lines


def _coil_axis(shape: tuple[int, ...], coils: int, layout: ArrayAxes) -> int:
    """Find the coils of raw noise: where k-space has them, or on the only axis of that size."""
    coils_are_last = layout.axes[-1] == "coil"
    last_axis = len(shape) - 1
    as_in_kspace = last_axis if coils_are_last else min(layout.coil_axis, last_axis)
    candidates = [axis for axis, size in enumerate(shape) if size == coils]
    if len(shape) >= 2:
        if as_in_kspace in candidates:
            return as_in_kspace
        if len(candidates) == 1:
            return candidates[0]
    axes = "(sample, coil)" if coils_are_last else "(coil, sample)"
    raise ExactGrappaError(f"noise has shape {shape}; it must be {axes}, with {coils} coils")
