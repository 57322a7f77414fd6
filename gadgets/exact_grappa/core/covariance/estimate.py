"""The noise of a scan that has no prescan."""

from dataclasses import replace

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.core.covariance.background import Readouts, background_noise, roll_off
from exact_grappa.core.covariance.check import distinct_channels
from exact_grappa.core.covariance.mad import estimate_covariance
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling


def _mad(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float],
    profile: Reals | None,
    correlation: Complexes | None,
) -> Noise:
    if profile is not None:  # The MAD would take the roll-off for the quiet places.
        gain = np.sqrt(profile).astype(np.float32)[:, None, None]
        lines = Lines(lines.positions, tuple(piece / gain for piece in lines.pieces))
    # The MAD's floor would make a dead or duplicated channel look like a very quiet one.
    signals = distinct_channels(lines)
    live = (signals / signals.sum(axis=0)) @ signals.T
    covariance = estimate_covariance(lines, sampling, band, correlation)
    return Noise(live @ covariance @ live, "mad", profile=profile)


def noise_from_data(
    lines: Lines,
    sampling: Sampling,
    band: tuple[float, float] = (-0.5, 0.5),
    readouts: Readouts | None = None,
    force_mad: bool = False,
    correlation: Complexes | None = None,
) -> Noise:
    """Return the noise of the empty planes, or else the wavelet MAD's.

    `correlation` is (x, x), where the readout gives the planes one.
    """
    profile, found = None, background_noise(lines, sampling, band, readouts)
    if not found and (profile := roll_off(lines, sampling)) is not None:
        found = background_noise(lines, sampling, band, readouts, profile)
    if found and not force_mad:
        return replace(found, profile=profile)
    return _mad(lines, sampling, band, profile, correlation)
