"""The readout of an EPI scan, from the gradient timing in its header or its stored trajectory.

The readout gradient is a trapezoid. If samples are taken on its ramps, they are unevenly spaced in
k-space and must be regridded. The header's timing says so, and the lines must bear it out.
"""

from collections.abc import Iterator
from dataclasses import replace

import ismrmrd
import numpy as np

from exact_grappa.assembly.epi.stored_ramps import trapezoid_timing
from exact_grappa.assembly.readout.echo import Echo, EchoGroup
from exact_grappa.assembly.readout.readout import Readout, fft_length
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_limit
from exact_grappa.core.arrays import Reals
from exact_grappa.core.epi.ramps import Ramps
from exact_grappa.mrd.acquisition import dwell_of
from exact_grappa.mrd.header import Encoding

_TRAPEZOID_DESCRIPTIONS = ("", "cartesian", "epi", "conventionalepi")
_MOST_SAMPLES = 2048
"""The regridding matrix takes a time that grows with the cube of the samples in a line."""
_ROUNDING_US = 1
"""Headers give the times of the gradient in whole microseconds."""
_LEAST_DWELL_US = 1e-3
"""A shorter dwell time is one that was never filled in."""
_REMEDY = "correct the header's trajectoryDescription"


def check_description(encoding: Encoding) -> None:
    """Refuse EPI whose readout gradient is not a trapezoid."""
    if encoding.description.lower() not in _TRAPEZOID_DESCRIPTIONS:
        raise ExactGrappaError(
            f"the trajectory description is {quoted(encoding.description)}; the only EPI that is "
            "reconstructed is ConventionalEPI, whose readout gradient is a trapezoid"
        )


def states_ramps(encoding: Encoding) -> bool:
    """Say whether the header gives the times of a trapezoid."""
    timing = dict(encoding.timing)
    return timing.get("flatTopTime", 0) > 0 and timing.get("rampUpTime", 0) > 0


def _in_time_order(group: EchoGroup, trajectory: Reals) -> Reals:
    """Return the (sample, column) coordinates of a group's first line, as they were acquired."""
    return np.asarray(trajectory[0, ::-1] if group.echo.reverse else trajectory[0])


def with_stored_ramps(
    encoding: Encoding, head: ismrmrd.AcquisitionHeader, first: EchoGroup
) -> Encoding:
    """Give an encoding that states no ramps the timing that the first line's trajectory shows.

    Args:
        encoding: The encoding space of the image.
        head: The header of the first imaging line.
        first: The group of lines that begins with that line.
    """
    if states_ramps(encoding) or first.trajectory is None:
        return encoding
    total = head.number_of_samples
    kept = range(head.discard_pre, total - head.discard_post)
    points = _in_time_order(first, first.trajectory)
    times = trapezoid_timing(points, total, kept)
    if times is None:  # The samples are evenly spaced, or else their trajectory is refused later.
        is_filled_in = np.isfinite(points).all() and (points[-1] != points[0]).any()
        return replace(encoding, timing=(("rampUpTime", 0),)) if is_filled_in else encoding
    dwell = dwell_of(head) or 1  # Only the ratios of the times matter.
    ramp, flat = (dwell * time for time in times)
    timing = {"rampUpTime": ramp, "flatTopTime": flat, "dwellTime": dwell, "numSamples": total}
    return replace(encoding, timing=tuple(timing.items()))


def _resolution_and_oversampling(encoding: Encoding, samples: int) -> tuple[int, float]:
    """Return the encoded x without oversampling, and that factor, which headers may leave out."""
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
    if factor <= 1.01:
        factor = max(1, round(samples / resolution))
    return resolution, factor


def _sampled_ramps(encoding: Encoding, head: ismrmrd.AcquisitionHeader) -> Ramps | None:
    """Return the trapezoid, or None if all the samples lie on its flat top."""
    timing, total = dict(encoding.timing), head.number_of_samples
    kept = range(head.discard_pre, total - head.discard_post)
    samples = round(timing.get("numSamples", 0)) or len(kept)
    if samples not in (total, len(kept)):
        raise ExactGrappaError(
            f"the header's EPI timing is for {samples} samples, but the lines have {total}; "
            f"{_REMEDY}, or remove its flatTopTime if the lines are regridded already"
        )
    dwell = timing.get("dwellTime", 0) or dwell_of(head)
    if dwell < _LEAST_DWELL_US:
        raise ExactGrappaError(f"the scan is ramp-sampled, but states no dwellTime; {_REMEDY}")
    up, flat = timing["rampUpTime"], timing["flatTopTime"]
    down = max(0, timing.get("rampDownTime", 0)) or up
    if samples * dwell + abs(up - down) <= flat + _ROUNDING_US:
        return None
    check_limit("the number of samples in a ramp-sampled line", samples, _MOST_SAMPLES)
    if samples != total:  # The timing counts only the samples that are kept.
        kept = range(samples)
    resolution, _ = _resolution_and_oversampling(encoding, samples)
    return Ramps(up, flat, down, dwell, samples, kept, resolution)


def _check_against_echo(ramps: Ramps, echo: Echo) -> None:
    """Refuse a timing that the samples of a line do not fit."""
    sampling_time = ramps.samples * ramps.dwell
    if sampling_time > ramps.duration + 2 * ramps.dwell + _ROUNDING_US:
        raise ExactGrappaError(
            f"a line's {ramps.samples} samples take {sampling_time:g} us, but the header's readout "
            f"gradient lasts {ramps.duration:g} us; {_REMEDY}"
        )
    if ramps.step > 1:
        raise ExactGrappaError(
            f"{ramps.samples} samples on these ramps are too few for an encoded x of "
            f"{ramps.resolution}; check that the header's reconSpace leaves out the oversampling"
        )
    k = ramps.positions()[0]
    before_centre = echo.first + echo.samples if echo.reverse else -echo.first
    is_off_centre = abs(before_centre - np.count_nonzero(k < 0)) > max(2, ramps.samples / 16)
    if is_off_centre or k[0] * k[-1] >= 0:
        raise ExactGrappaError(
            "the lines are ramp-sampled, and their center_sample is not in the middle of the "
            "readout gradient; an asymmetric echo is reconstructed only without ramp sampling"
        )


def _check_against_trajectory(ramps: Ramps, points: Reals) -> None:
    """Refuse a timing unless some column of a stored (sample, column) trajectory follows it."""
    points = np.nan_to_num(points.astype(float), posinf=0, neginf=0)
    varying = points[:, np.ptp(points, axis=0) > 0]
    stored_course = abs(varying - varying[0]) / np.ptp(varying, axis=0)
    k = ramps.positions()[0]
    timed_course = (k - k[0]) / np.ptp(k)
    misfits = abs(stored_course - timed_course[:, None]).max(axis=0)
    if misfits.size and misfits.min() > 1 / ramps.resolution:
        raise ExactGrappaError(
            f"the lines' stored trajectory contradicts the header's EPI timing; {_REMEDY}, or "
            "remove the trajectory if it is the one that is wrong"
        )


def ramp_sampled_readout(
    encoding: Encoding, head: ismrmrd.AcquisitionHeader, first: EchoGroup
) -> Readout | None:
    """Return the readout of an EPI scan, or None if its samples are evenly spaced.

    Args:
        encoding: The encoding space of the image.
        head: The header of the first imaging line.
        first: The group of lines that begins with that line.
    """
    ramps = _sampled_ramps(encoding, head) if states_ramps(encoding) else None
    if ramps is None:
        return None
    _check_against_echo(ramps, first.echo)
    if first.trajectory is not None:
        _check_against_trajectory(ramps, _in_time_order(first, first.trajectory))
    _, factor = _resolution_and_oversampling(encoding, ramps.samples)
    encoded, planes = round(ramps.resolution * factor), encoding.recon.matrix[2]
    length = fft_length(encoded, factor, planes, 1, "x")
    fov = factor * encoding.recon.fov[2]
    return Readout(encoded, fov, length, planes, dwell_of(head), ramps=ramps)


def timing_warnings(encoding: Encoding, readout: Readout) -> Iterator[Diagnostic]:
    """Say what is doubtful about the readout of an EPI scan's first slice."""
    timing, ramps = dict(encoding.timing), readout.ramps
    if ramps is None:
        states_no_ramp = timing and not timing.get("rampUpTime")
        if not (states_ramps(encoding) or states_no_ramp):
            yield warning(
                "epi-no-timing",
                "the header states no flat top for the EPI readout, so the samples are taken as "
                "evenly spaced; if the ramps were sampled, the image is distorted along x",
            )
        return
    delay = timing.get("acqDelayTime")
    centred_delay = (ramps.duration - ramps.samples * ramps.dwell) / 2
    if delay and abs(delay - centred_delay) > ramps.dwell + _ROUNDING_US:
        yield warning(
            "epi-delay-differs",
            f"the header's acqDelayTime is {delay:g} us, but the samples are taken as centred on "
            f"the readout gradient, from {centred_delay:.4g} us on; if they are not, the image is "
            "blurred",
        )
    if readout.dwell and abs(readout.dwell / ramps.dwell - 1) > 0.01:
        yield warning(
            "epi-dwell-differs",
            f"the header's dwellTime is {ramps.dwell:g} us and the lines' is {readout.dwell:g} us; "
            "the first is used to regrid, and the second to scale the noise",
        )
    off_centre_radians = 2 * np.pi * abs(readout.offset * ramps.positions()[1]).max()
    if not readout.conjugated and off_centre_radians > 1:
        yield warning(
            "epi-off-centre",
            "the slice is off centre along the readout, and the ramps' samples are corrected for a "
            "receiver of constant frequency; if this scanner's is not, the image is blurred "
            "along x",
        )
