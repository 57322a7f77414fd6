"""The noise of `fit`: from a covariance, from raw samples, or from the data."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.array_axes import ArrayAxes, numbers
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.covariance.check import lacks_filter, noise_mismatch
from exact_grappa.core.covariance.estimate import noise_from_data
from exact_grappa.core.covariance.given import checked_covariance
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.prescan import prescan_noise
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

Data = tuple[Lines, Sampling, tuple[float, float]]
"""The acquired lines, their sampling, and the readout's band."""


def stated_noise(
    covariance: ArrayLike, samples: int | None, profile: ArrayLike | None, lines: Lines
) -> Noise:
    """Return the noise of a (coil, coil) covariance of so many `samples`, and an (x,) profile."""
    matrix = checked_covariance(covariance, lines.coils)
    if samples is not None and not (np.ndim(samples) == 0 and samples > lines.coils):
        raise ExactGrappaError(
            f"noise_samples must be a number above the {lines.coils} coils, not {quoted(samples)}"
        )
    if profile is not None:
        profile = np.array(profile, float)
        if profile.shape != (lines.planes,) or not (np.isfinite(profile) & (profile > 0)).all():
            raise ExactGrappaError(f"noise_profile must be {lines.planes} positive numbers")
    return Noise(matrix, samples=samples and int(samples), profile=profile)


def _noise_lines(values: ArrayLike, coils: int, layout: ArrayAxes) -> Complexes:
    """Return raw samples as (line, coil, sample). The coils are where kspace's are, if they fit."""
    samples = numbers(values, "noise")
    if samples.shape == (coils, coils):
        raise ExactGrappaError("noise takes raw samples; pass a (coil, coil) matrix as covariance=")
    last = layout.axes[-1] == "coil"
    expected = samples.ndim - 1 if last else min(layout.coil_axis, samples.ndim - 1)
    axes = [axis for axis, size in enumerate(samples.shape) if size == coils]
    if samples.ndim < 2 or not (expected in axes or len(axes) == 1):
        raise ExactGrappaError(
            f"noise has shape {samples.shape}; it must be "
            f"{'(sample, coil)' if last else '(coil, sample)'}, with {coils} coils"
        )
    if not np.isfinite(samples).all():
        raise ExactGrappaError("noise holds NaN or infinity")
    samples = np.moveaxis(samples, expected if expected in axes else axes[0], -2)
    return samples.reshape(-1, *samples.shape[-2:]).astype(np.complex64)


def measured_noise(values: ArrayLike, data: Data, layout: ArrayAxes, report: Report) -> Noise:
    """Return the noise of raw samples, treated as a prescan is."""
    lines, sampling, band = data
    noise = prescan_noise([_noise_lines(values, lines.coils, layout)], lines.planes, report=report)
    if noise is None:
        raise ExactGrappaError("noise holds only zeros")
    if lacks_filter(lines, sampling, noise):
        noise = replace(noise, profile=None)
    if noise.profile is not None:
        report(
            warning(
                "noise-not-flat",
                "the spectrum of noise is not flat, and the noise map follows it along x; that is "
                "right only if noise and kspace have the same readout oversampling",
            )
        )
    if ratio := noise_mismatch(lines, sampling, noise, band):
        report(
            warning(
                "noise-level-mismatch",
                f"the noise in kspace looks {ratio:.3g} times as strong as that in noise, so the noise "
                "map is probably wrong by that factor; check the scale and dwell time of noise",
            )
        )
    return noise


def estimated_noise(data: Data, report: Report) -> Noise:
    """Return the noise that the data themselves show."""
    noise = noise_from_data(*data)
    how = "by the wavelet MAD" if noise.source == "mad" else "in the planes that hold no object"
    report(
        warning(
            "noise-estimated",
            f"no noise or covariance given: the noise is estimated from the data {how}",
        )
    )
    return noise
