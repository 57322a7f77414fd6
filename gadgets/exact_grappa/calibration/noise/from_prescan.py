"""The noise of a scan's imaging samples, as measured by a prescan."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import ismrmrd
import numpy as np

from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.noise.along_x import levelled_lines
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.covariance.check import lacks_filter
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.covariance.prescan import TooFewSamplesError, prescan_noise
from exact_grappa.mrd.acquisition import dwell_of, kept_samples
from exact_grappa.mrd.header import ScanHeader
from exact_grappa.mrd.prescan import Prescan


class Measured(NamedTuple):
    """The noise that a prescan shows, or None if it holds only zeros; and any warnings."""

    noise: Noise | None
    warnings: tuple[Diagnostic, ...] = ()


def _acquired_samples(line: ismrmrd.Acquisition) -> Complexes:
    """Return a line's (coil, sample) noise, without the zeros that pad an asymmetric echo."""
    samples = kept_samples(line)
    if samples[0, 0] and samples[0, -1]:
        return samples
    acquired = np.flatnonzero(samples.any(axis=0))
    return samples[:, acquired[0] : acquired[-1] + 1] if len(acquired) else samples


def measure(prescan: Prescan, scan: ScanHeader, coils: int, readout: Readout) -> Measured:
    """Measure a prescan, matched to the channels, the dwell time and the Fourier sign of a scan.

    Args:
        prescan: The noise lines.
        scan: The header of the scan.
        coils: The number of its channels.
        readout: Its readout.
    """
    channel_count, order = prescan.channels(scan, coils)
    warnings = []
    if prescan.has_unusable_labels(scan, coils):
        text = (
            "the coil labels of the noise measurement and the scan differ, but are not one "
            "for each channel; the channels are taken to be in the same order"
        )
        warnings.append(warning("coil-labels-unusable", text))
    alike: defaultdict[tuple[int, float], list[Complexes]] = defaultdict(list)
    for line in prescan.acquisitions:
        if line.active_channels == channel_count:
            samples = _acquired_samples(line)
            alike[samples.shape[1], dwell_of(line)].append(samples)
    blocks = []
    for (_, dwell), lines in alike.items():
        variance_ratio = dwell / readout.dwell if dwell and readout.dwell else 1
        with np.errstate(over="ignore", invalid="ignore"):
            block = np.array(lines)[:, order] * variance_ratio**0.5
        if not np.isfinite(block).all():
            raise ExactGrappaError(
                "the noise samples overflow when scaled to the scan's dwell time"
            )
        blocks.append(block.conj() if prescan.header.is_siemens and readout.oriented else block)
    noise = prescan_noise(blocks, readout.planes, readout.passband, warnings.append)
    return Measured(noise, tuple(warnings))


def _stored_measurement(
    prescan: Prescan, is_own: bool, scan: ScanHeader, volume: Volume
) -> Measured:
    """A fit that is made ahead of time is found again only if it got the very same noise object."""
    coils, readout = volume.lines.coils, volume.readout

    def labelled() -> Measured:
        noise, warnings = measure(prescan, scan, coils, readout)
        if noise and not is_own:
            noise = replace(noise, source="separate")
        return Measured(noise, warnings)

    return STORE.get(prescan, ("noise", is_own, scan.coil_labels, coils, readout), labelled)


def best_measurement(
    prescans: Sequence[Prescan], own: Prescan | None, scan: ScanHeader, volume: Volume
) -> Measured:
    """Return the noise of the longest prescan that fits a volume, with the warnings of that one.

    Args:
        prescans: The prescans to choose from. There may be none.
        own: The one that came with the scan itself, if any.
        scan: The header of the scan.
        volume: A volume of the scan, to hold the spectrum of the prescan against.

    Raises:
        TooFewSamplesError: A prescan has no more samples than coils, and no other shows any noise.
        ExactGrappaError: A prescan has other coils than the scan, and no other shows any noise.
    """
    measurements, faults = [], {}
    for prescan in prescans:
        try:
            measurements.append(_stored_measurement(prescan, prescan is own, scan, volume))
        except ExactGrappaError as error:
            faults[prescan] = error

    def sample_count(measured: Measured) -> int:
        return (measured.noise.samples or 0) if measured.noise else 0

    noise, warnings = max(measurements, key=sample_count, default=Measured(None))
    for prescan, fault in faults.items():
        if noise is None and isinstance(fault, TooFewSamplesError):
            raise fault
        if noise is None:
            remedy = "supply this coil set's noise, or set noise_source=mad"
            raise ExactGrappaError(f"{fault}; {remedy}") from fault
        if prescan is not own:
            text = f"the scan's own noise lines are used, because {fault}"
            warnings += (warning("named-noise-unusable", text),)
    if noise and lacks_filter(levelled_lines(volume)[0], volume.sampling, noise):
        filtered = noise
        noise = STORE.get(filtered, "flat", lambda: replace(filtered, profile=None))
        text = (
            "the noise measurement falls off towards the ends of the readout, and the data's "
            "noise does not; the noise is taken as flat, which is right if the readout "
            "oversampling was removed from the imaging lines only"
        )
        warnings += (warning("noise-taken-as-flat", text),)
    return Measured(noise, warnings)
