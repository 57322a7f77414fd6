"""The transform along the readout, which takes lines from k-space to hybrid space.

It is one matrix M from the samples of a line to the x planes of the image. For evenly spaced
samples M is applied as an FFT. For ramp-sampled EPI it also regrids, and is applied as a matrix
product.
"""

from functools import lru_cache

import numpy as np

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, centred, phasors
from exact_grappa.core.epi.ramps import regridding
from exact_grappa.core.kspace.lines import to_planes


def transform(readout: Readout, echo: Echo, samples: Complexes) -> Complexes:
    """Turn the (line, coil, sample) data of lines with one echo into (plane, line, coil)."""
    if readout.ramps:
        planes = _by_product(readout, echo, samples)
    else:
        planes = _by_fft(readout, echo, samples)
    # One bad sample spoils every plane of its line, so it is enough to look at the first plane.
    if not np.isfinite(planes[0].view(np.float32)).all():
        raise ExactGrappaError("the k-space samples hold NaN or infinity")
    return planes


def transform_matrix(readout: Readout, echo: Echo) -> Complexes:
    """Return M, (plane, sample). If the samples are conjugated, M acts after that."""
    impulses = np.eye(echo.samples, dtype=np.complex64)[None]
    return transform(readout, echo, impulses)[:, 0]


def _by_fft(readout: Readout, echo: Echo, samples: Complexes) -> Complexes:
    used = readout.used_part(echo)
    start = used.first - echo.first
    samples = samples[..., start : start + used.samples]
    if readout.taper:
        samples = samples * readout.taper_weights(used).astype(np.float32)
    scale = readout.encoded**-0.5
    return to_planes(samples, used.first, readout.length, readout.planes, scale, readout.conjugated)


def _by_product(readout: Readout, echo: Echo, samples: Complexes) -> Complexes:
    readout.check_fits(echo)
    with np.errstate(invalid="ignore", over="ignore"):  # The caller names bad samples.
        planes = _ramp_matrix(readout, echo.reverse) @ samples.reshape(-1, echo.samples).T
    if readout.conjugated:
        np.conjugate(planes, out=planes)
    return planes.reshape(-1, *samples.shape[:2])


@lru_cache(16)
def _ramp_matrix(readout: Readout, reverse: bool) -> Complexes:
    """Return the (plane, sample) matrix for ramp samples in ascending frequency.

    Where the samples are to be conjugated, this is the conjugate of M, and `_by_product` conjugates
    the planes instead, since they are fewer.
    """
    ramps = readout.ramps
    assert ramps
    frequencies, to_even_samples = regridding(ramps)
    # The two ends of an even matrix are one frequency, which must not count twice.
    half_width = (min(readout.planes, ramps.resolution) + 1) / 2
    weights = np.clip(half_width - abs(frequencies), 0, 1) * readout.encoded**0.5 / ramps.resolution
    to_image = phasors(centred(readout.planes) / readout.planes, frequencies) * weights
    # The receiver follows an off-centre slice as if the flat top of the gradient went on.
    off_centre = np.exp(-2j * np.pi * readout.offset * ramps.positions()[1])
    matrix = (to_image @ to_even_samples) * off_centre
    if reverse:
        matrix = matrix.conj()[:, ::-1]
    if readout.conjugated:
        matrix = matrix.conj()
    return np.ascontiguousarray(matrix, np.complex64)
