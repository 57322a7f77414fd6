"""The transform along the readout, which takes lines from k-space to hybrid space.

It is one matrix M from the samples of a line to the x planes of the image. For evenly spaced
samples M is applied as an FFT. For ramp-sampled EPI it also regrids, and is applied as a matrix
product. Regridding is real, so the rows of M for the planes x and -x are C + iS and C - iS, with
real C and S. One real product with C and S thus gives both planes, for half the arithmetic.
"""

from functools import lru_cache

import numpy as np

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Complexes, Reals, as_real, phasors
from exact_grappa.core.epi.ramps import Ramps, regridding
from exact_grappa.core.kspace.lines import to_planes


def transform(
    readout: Readout, echo: Echo, samples: Complexes, out: Complexes | None = None
) -> Complexes:
    """Turn the (line, coil, sample) data of lines with one echo into (plane, line, coil).

    The result is written into `out` if that is given. It may be some lines of a larger array.
    """
    planes = np.empty((readout.planes, *samples.shape[:2]), np.complex64) if out is None else out
    if readout.ramps:
        _by_product(readout, echo, samples, planes)
    else:
        _by_fft(readout, echo, samples, planes)
    # One bad sample spoils every plane of its line, so it is enough to look at the first plane.
    if not np.isfinite(planes[0].view(np.float32)).all():
        raise ExactGrappaError("the k-space samples hold NaN or infinity")
    return planes


def transform_matrix(readout: Readout, echo: Echo) -> Complexes:
    """Return M, (plane, sample). If the samples are conjugated, M acts after that."""
    impulses = np.eye(echo.samples, dtype=np.complex64)[None]
    return transform(readout, echo, impulses)[:, 0]


def _by_fft(readout: Readout, echo: Echo, samples: Complexes, out: Complexes) -> None:
    used = readout.used_part(echo)
    start = used.first - echo.first
    samples = samples[..., start : start + used.samples]
    if readout.taper:
        samples = samples * readout.taper_weights(used).astype(np.float32)
    scale = readout.encoded**-0.5
    to_planes(samples, used.first, readout.length, readout.planes, scale, readout.conjugated, out)


def _by_product(readout: Readout, echo: Echo, samples: Complexes, out: Complexes) -> None:
    assert readout.ramps
    readout.check_fits(echo)
    # Seen in the order of time, a reversed line is a forward line with x mirrored.
    in_time = samples[..., ::-1] if echo.reverse else samples
    columns = np.array(in_time.swapaxes(1, 2), np.complex64, order="C")
    with np.errstate(invalid="ignore", over="ignore"):  # The caller names bad samples.
        if readout.conjugated:
            np.conjugate(columns, out=columns)
        if readout.offset:
            columns *= _off_centre(readout.ramps, readout.offset, echo.reverse)
        matrix = _cosines_and_sines(readout.ramps, readout.planes, readout.encoded)
        # One product for each line stays in the cache, and rounds alike in any company.
        sums = np.empty((len(matrix), *samples.shape[:2]), np.complex64)
        np.matmul(matrix, as_real(columns), out=as_real(sums).swapaxes(0, 1))
        even, odd = sums.reshape(2, -1, *samples.shape[:2])
        odd *= -1j if echo.reverse else 1j

        centre = readout.planes // 2
        from_centre = readout.planes - centre
        np.subtract(even[:0:-1], odd[:0:-1], out=out[:centre])
        np.add(even[:from_centre], odd[:from_centre], out=out[centre:])


@lru_cache(16)
def _off_centre(ramps: Ramps, offset: float, reverse: bool) -> Complexes:
    """Return the factors that correct the samples of an off-centre slice, (sample in time, 1).

    The receiver follows such a slice as if the flat top of the gradient went on.
    """
    shortfall = -ramps.positions()[1] if reverse else ramps.positions()[1]
    return np.exp(-2j * np.pi * offset * shortfall).astype(np.complex64)[:, None]


@lru_cache(8)
def _cosines_and_sines(ramps: Ramps, planes: int, encoded: int) -> Reals:
    """Return C above S for a forward line. Each is (x, sample), for x from 0 to planes // 2."""
    frequencies, to_even_samples = regridding(ramps)
    # The two ends of an even matrix are one frequency, which must not count twice.
    half_width = (min(planes, ramps.resolution) + 1) / 2
    weights = np.clip(half_width - abs(frequencies), 0, 1) * encoded**0.5 / ramps.resolution
    to_image = phasors(np.arange(planes // 2 + 1) / planes, frequencies) * weights
    return (np.vstack([to_image.real, to_image.imag]) @ to_even_samples).astype(np.float32)
