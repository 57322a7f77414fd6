"""The readout of an EPI scan, from the timing in its header, which the lines must bear out."""

from collections.abc import Iterator
from dataclasses import replace

import ismrmrd
import numpy as np

from exact_grappa.assembly.readout import Echo, Readout, fft_length
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_limit
from exact_grappa.core.arrays import Reals
from exact_grappa.core.epi.ramps import Ramps
from exact_grappa.mrd.acquisition import dwell_of
from exact_grappa.mrd.header import Encoding

_DESCRIPTIONS = ("", "cartesian", "epi", "conventionalepi")
_MOST_SAMPLES = 2048
_ROUNDING_US, _LEAST_DWELL_US = 1, 1e-3
_REMEDY = "correct the header's trajectoryDescription"


def check_description(encoding: Encoding) -> None:
    """Refuse EPI whose gradients are not trapezoids."""
    if encoding.description.lower() not in _DESCRIPTIONS:
        raise ExactGrappaError(
            f"the trajectory description is {quoted(encoding.description)}; the only EPI that is "
            "reconstructed is ConventionalEPI, whose readout gradient is a trapezoid"
        )


def states_ramps(encoding: Encoding) -> bool:
    """Say whether the header describes a trapezoid."""
    stated = dict(encoding.timing)
    return stated.get("flatTopTime", 0) > 0 and stated.get("rampUpTime", 0) > 0


def _oversampling(encoding: Encoding, samples: int) -> tuple[int, float]:
    """Return the encoded x without its oversampling, and that factor, which may be left out."""
    encoded, size = encoding.encoded.matrix[2], encoding.recon.matrix[2]
    fov, recon_fov = encoding.encoded.fov[2], encoding.recon.fov[2]
    factor = fov / recon_fov if fov and recon_fov else max(1, encoded / size)
    if factor < 0.99:
        raise ExactGrappaError(
            f"along x, the header's encoded field of view, {fov:g} mm, is smaller than the "
            f"reconstructed one, {recon_fov:g} mm; ramp-sampled lines cannot be regridded to that"
        )
    if factor < 1.01 and encoded >= samples > size:
        factor = encoded / size  # The matrix has the oversampling, and the field of view has not.
    resolution = max(1, round(encoded / factor))
    return resolution, factor if factor > 1.01 else max(1, round(samples / resolution))


def _ramps(encoding: Encoding, head: ismrmrd.AcquisitionHeader) -> Ramps | None:
    """Return the trapezoid, unless all the samples lie on its flat top."""
    stated, total = dict(encoding.timing), head.number_of_samples
    kept = range(head.discard_pre, total - head.discard_post)
    samples = round(stated.get("numSamples", 0)) or len(kept)
    if samples not in (total, len(kept)):
        raise ExactGrappaError(
            f"the header's EPI timing is for {samples} samples, but the lines have {total}; "
            f"{_REMEDY}, or remove its flatTopTime if the lines are regridded already"
        )
    if (dwell := stated.get("dwellTime", 0) or dwell_of(head)) < _LEAST_DWELL_US:
        raise ExactGrappaError(f"the scan is ramp-sampled, but states no dwellTime; {_REMEDY}")
    up, flat = stated["rampUpTime"], stated["flatTopTime"]
    down = max(0, stated.get("rampDownTime", 0)) or up
    if samples * dwell + abs(up - down) <= flat + _ROUNDING_US:
        return None
    check_limit("the number of samples in a ramp-sampled line", samples, _MOST_SAMPLES)
    kept = kept if samples == total else range(samples)
    return Ramps(up, flat, down, dwell, samples, kept, _oversampling(encoding, samples)[0])


def _check(ramps: Ramps, echo: Echo) -> None:
    sampling = ramps.samples * ramps.dwell
    if sampling > ramps.duration + 2 * ramps.dwell + _ROUNDING_US:
        raise ExactGrappaError(
            f"a line's {ramps.samples} samples take {sampling:g} us, but the header's readout "
            f"gradient lasts {ramps.duration:g} us; {_REMEDY}"
        )
    if ramps.step > 1:
        raise ExactGrappaError(
            f"{ramps.samples} samples on these ramps are too few for an encoded x of "
            f"{ramps.resolution}; check that the header's reconSpace leaves out the oversampling"
        )
    k = ramps.positions()[0]
    before = echo.first + echo.samples if echo.reverse else -echo.first
    if abs(before - np.count_nonzero(k < 0)) > max(2, ramps.samples / 16) or k[0] * k[-1] >= 0:
        raise ExactGrappaError(
            "the lines are ramp-sampled, and their center_sample is not in the middle of the "
            "readout gradient; an asymmetric echo is reconstructed only without ramp sampling"
        )


def _check_stored(ramps: Ramps, points: Reals) -> None:
    """Hold a line's stored (sample, column) trajectory, in time order, against the timing."""
    points, k = np.nan_to_num(points.astype(float), posinf=0, neginf=0), ramps.positions()[0]
    varying = points[:, np.ptp(points, axis=0) > 0]
    shapes = (varying - varying[0]) / np.ptp(varying, axis=0)
    misfits = abs(abs(shapes) - ((k - k[0]) / np.ptp(k))[:, None]).max(axis=0)
    if misfits.size and misfits.min() > 1 / ramps.resolution:
        raise ExactGrappaError(
            f"the lines' stored trajectory contradicts the header's EPI timing; {_REMEDY}, or "
            "remove the trajectory if it is the one that is wrong"
        )


def _doubts(encoding: Encoding, readout: Readout) -> Iterator[str]:
    stated, ramps, dwell = dict(encoding.timing), readout.ramps, readout.dwell
    if ramps is None:
        if not (states_ramps(encoding) or (stated and not stated.get("rampUpTime"))):
            yield (
                "the header states no flat top for the EPI readout, so the samples are taken as "
                "evenly spaced; if the ramps were sampled, the image is distorted along x"
            )
        return
    delay, centred = stated.get("acqDelayTime"), (ramps.duration - ramps.samples * ramps.dwell) / 2
    if delay and abs(delay - centred) > ramps.dwell + _ROUNDING_US:
        yield (
            f"the header's acqDelayTime is {delay:g} us, but the samples are taken as centred on "
            f"the readout gradient, from {centred:.4g} us on; if they are not, the image is blurred"
        )
    if dwell and abs(dwell / ramps.dwell - 1) > 0.01:
        yield (
            f"the header's dwellTime is {ramps.dwell:g} us and the lines' is {dwell:g} us; the "
            "first is used to regrid, and the second to scale the noise"
        )
    if not readout.conjugated and 2 * np.pi * abs(readout.offset * ramps.positions()[1]).max() > 1:
        yield (
            "the slice is off centre along the readout, and the ramps' samples are corrected for a "
            "receiver of constant frequency; if this scanner's is not, the image is blurred along x"
        )


def epi_readout(
    encoding: Encoding,
    head: ismrmrd.AcquisitionHeader,
    echo: Echo,
    points: Reals | None,
    conjugated: bool,
) -> Readout:
    """Return the readout of an EPI scan, given its first imaging line and any trajectory of it.

    With ramps, it has the sizes of the evenly sampled readout of the same protocol.
    """
    dwell = dwell_of(head)
    if ramps := _ramps(encoding, head) if states_ramps(encoding) else None:
        _check(ramps, echo)
        if points is not None:
            _check_stored(ramps, points[::-1] if echo.reverse else points)
        factor, planes = _oversampling(encoding, ramps.samples)[1], encoding.recon.matrix[2]
        encoded = round(ramps.resolution * factor)
        length = fft_length(encoded, factor, planes, 1, "x")
        readout = Readout(
            encoded, factor * encoding.recon.fov[2], length, planes, dwell, conjugated
        )
    else:
        readout = Readout.of(encoding, echo, dwell, conjugated)
    readout = replace(readout, echo=echo, epi=True, ramps=ramps)
    doubts = filter(None, (readout.doubt, *_doubts(encoding, readout.at(head))))
    return replace(readout, doubt=". Also, ".join(doubts))
