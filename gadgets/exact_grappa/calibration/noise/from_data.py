"""What a volume's own data say about the noise: an estimate, or a check on a prescan."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.readout.transform import transform
from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.noise.along_x import levelled_lines
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.covariance.background import OversampledLines
from exact_grappa.core.covariance.check import noise_mismatch, repeated_channels
from exact_grappa.core.covariance.estimate import noise_from_data
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.lines import Lines

MEASURED_SOURCES = ("prescan", "separate")
"""The values of `Noise.source` that come from noise lines."""

_TAPER = 0.4
"""The share of a ramp-sampled line that is tapered, so that the object stays out of the margins."""


def _uncropped(readout: Readout) -> Readout:
    """Return the FFT that keeps the whole band of the receiver, with the image's planes in it."""
    whole = replace(readout, planes=readout.length, ramps=None, offset=0)
    if not readout.ramps:
        return whole
    # The middle of a ramp-sampled line is evenly sampled.
    samples = round(readout.ramps.resolution / readout.ramps.step)
    length = round(readout.planes / readout.ramps.step)
    return replace(whole, encoded=samples, length=length, planes=length, taper=_TAPER)


def _lines_with_margins(volume: Volume) -> OversampledLines | None:
    """Transform the specimens of a volume with their oversampled margins, if they have any."""
    by_position = {(each.line.z, each.line.y): each for each in volume.specimens}
    if not by_position:
        return None
    echo = next(iter(by_position.values())).line.echo
    # EPI's two polarities may lie a sample apart, which changes the power of no plane.
    alike = [
        specimen
        for specimen in by_position.values()
        if specimen.line.echo == echo
        or (volume.readout.epi and specimen.line.echo.samples == echo.samples)
    ]
    readout = _uncropped(volume.readout)
    planes = transform(readout, echo, np.array([samples for _, samples in alike]))
    counters = np.array([(line.z, line.y) for line, _ in alike])
    variance = np.array([readout.line_variance(echo, line.dwell) for line, _ in alike])
    return OversampledLines(Lines(counters, (planes,)), variance)


def estimated_noise(volume: Volume, force_mad: bool) -> Noise:
    """Estimate the noise where there is no object, or else (or if forced) by the wavelet MAD."""
    lines, correlation = levelled_lines(volume)
    with_margins = None if force_mad else _lines_with_margins(volume)
    band = volume.kspace.shared_band
    return noise_from_data(lines, volume.sampling, band, with_margins, force_mad, correlation)


def contradictions(volume: Volume, noise: Noise) -> Iterator[Diagnostic]:
    """Warn where the lines of a volume contradict the noise that they are said to have."""
    lines, _ = levelled_lines(volume)
    dependent_in_noise = lines.coils - Prewhitening.of(noise.covariance).channels
    dependent_in_data = repeated_channels(lines)
    if dependent_in_data > dependent_in_noise:
        yield warning(
            "channels-dependent-in-data",
            f"{dependent_in_data} of {lines.coils} channels are dead or duplicate others in the "
            "imaging lines, so the maps are less certain",
        )
    elif noise.source in MEASURED_SOURCES:
        band, with_margins = volume.kspace.shared_band, _lines_with_margins(volume)
        ratio = noise_mismatch(lines, volume.sampling, noise, band, with_margins)
        if ratio:
            size = f"{max(ratio, 1 / ratio):.3g} times {'stronger' if ratio > 1 else 'weaker'}"
            yield warning(
                "noise-level-mismatch",
                f"the noise in the data looks about {size} than the noise measurement says, so "
                "the noise and SNR maps are probably wrong by that factor; check the "
                "measurement's scale and dwell time, or set noise_source=mad",
            )
