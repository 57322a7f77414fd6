"""Estimate the noise of a scan that has no noise measurement, from its imaging data.

The better estimate comes from the *planes*, the positions along x, that hold no object
(`background.py`). If there are too few of them, the wavelet MAD serves instead (`mad.py`). Either
may need the fall of the receiver's filter along x to be divided out first, within the image
(`roll_off.py`) or in the margins of an oversampled readout (`margins.py`).
"""

from dataclasses import replace

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.core.covariance.background import OversampledLines, background_noise, margin_noise
from exact_grappa.core.covariance.line_samples import distinct_channels
from exact_grappa.core.covariance.mad import mad_covariance
from exact_grappa.core.covariance.noise import AMPLE_SAMPLES, Noise
from exact_grappa.core.covariance.readout_band import WHOLE_BAND
from exact_grappa.core.covariance.roll_off import roll_off
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

_WORTHWHILE_GROWTH = 1.5
"""The factor by which the filter's roll-off must add to the samples of an estimate, to be worth the
error that a model of the filter brings."""


def _mad_noise(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float],
    profile: Reals | None,
    correlation: Complexes | None,
) -> Noise:
    """Return the wavelet MAD's estimate, allowing for a known (x,) profile and for bad channels."""
    if profile is not None:  # The MAD would take the roll-off for the places without edges.
        gain = np.sqrt(profile).astype(np.float32)[:, None, None]
        lines = Lines(lines.positions, tuple(piece / gain for piece in lines.pieces))
    # The MAD's floor on the eigenvalues would make a dead or duplicated channel look like a very
    # quiet one. So its estimate is projected onto the distinct signals.
    signals = distinct_channels(lines)
    projection = (signals / signals.sum(axis=0)) @ signals.T
    covariance = mad_covariance(lines, sampling, band, correlation)
    return Noise(projection @ covariance @ projection, "mad", profile=profile)


def noise_from_data(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float] = WHOLE_BAND,
    readouts: OversampledLines | None = None,
    force_mad: bool = False,
    correlation: Complexes | None = None,
) -> Noise:
    """Estimate the noise from the planes that hold no object, or else by the wavelet MAD.

    Args:
        lines: The acquired lines of one volume.
        sampling: The volume's sampling, which says how noisy each line is.
        band: The lowest and the highest acquired kx, in cycles per plane.
        readouts: Lines of the same volume that still have their oversampled margins, if it has any.
        force_mad: Whether to use the wavelet MAD even if there are empty planes.
        correlation: (x, x): the correlation of the noise along x, as after regridding. Without it,
            the noise is taken as white within the band. Only the MAD uses it.

    Returns:
        The noise, whose `source` is "background" or "mad".

    Raises:
        ExactGrappaError: If the scan is too small for either estimate.
    """
    profile = None
    background = background_noise(lines, sampling, band, readouts)
    if background is None:  # The receiver's filter may have made the empty planes unequal.
        profile = roll_off(lines, sampling)
        if profile is not None:
            background = background_noise(lines, sampling, band, readouts, profile)
    samples = (background.samples or 0) if background else 0
    if readouts and profile is None and samples < AMPLE_SAMPLES * lines.coils and not force_mad:
        from_margins = margin_noise(lines, sampling, band, readouts)
        if from_margins and (from_margins.samples or 0) > _WORTHWHILE_GROWTH * samples:
            return from_margins
    if background is None or force_mad:
        return _mad_noise(lines, sampling, band, profile, correlation)
    return replace(background, profile=profile)
