"""The first step of assembly: finish the transform of a volume's lines along the readout.

Calibration-only lines may have a readout of their own. Which one is certain only now, so such lines
are still raw.
"""

from dataclasses import replace

from exact_grappa.assembly.collection.collected import CollectedLines, VolumeLines
from exact_grappa.assembly.epi.line_order import lie_within_trains
from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.assembly.steps.draft import Conventions, Draft
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_SAMPLES
from exact_grappa.mrd.header import Encoding


def imaging_readout(volume: VolumeLines) -> Readout:
    """Return the readout of a volume's imaging lines."""
    return volume.readout.for_slice(volume.head) if volume.head else volume.readout


def _check_same_phase_fov(calibration: Encoding, imaging: Encoding) -> None:
    for axis, name in enumerate("zy"):
        fov, imaging_fov = calibration.encoded.fov[axis], imaging.encoded.fov[axis]
        is_encoded = min(calibration.encoded.matrix[axis], imaging.encoded.matrix[axis]) > 2
        if is_encoded and fov and imaging_fov and abs(fov / imaging_fov - 1) > 0.01:
            raise ExactGrappaError(
                f"along {name}, the calibration scan's field of view is {fov:g} mm and the "
                f"image's is {imaging_fov:g} mm; GRAPPA needs them equal"
            )


def _in_own_space(readout: Readout, own: Encoding, imaging: Encoding, samples: int) -> Readout:
    """Adapt a readout to lines of so many `samples` that have their `own` encoding space."""
    own_fov, imaging_fov = own.encoded.fov[2], imaging.encoded.fov[2]
    if readout.epi:  # Either space may leave out its oversampling, or state one that was removed.
        stated = own.encoded.matrix[2]
        own_fov *= 0.5 if 2 * samples == stated else max(1, round(samples / stated))
        imaging_fov = readout.fov
    if readout.ramps or not (own_fov and imaging_fov):
        return readout
    length = round(readout.length * own_fov / imaging_fov)
    if not readout.planes <= length <= MAX_SAMPLES:
        raise ExactGrappaError("the calibration scan's readout does not cover the image")
    return replace(readout, length=length)


def calibration_readout(volume: VolumeLines) -> Readout:
    """Return the readout that puts a volume's calibration-only lines on the image's x planes."""
    readout, records = volume.readout, volume.calibration.records
    if not records:
        return readout
    first_head = volume.calibration_heads[0]
    if readout.ramps:  # A FLASH calibration is evenly sampled, and need not have a flag for it.
        is_epi = any(line.echo.reverse for line in records) or lie_within_trains(
            records, volume.imaging.records
        )
        readout = readout.for_slice(first_head) if is_epi else replace(readout, ramps=None)
    encodings, space = volume.header.encodings, first_head.encoding_space_ref
    if not 0 < space < len(encodings):
        return readout
    _check_same_phase_fov(encodings[space], encodings[0])
    return _in_own_space(readout, encodings[space], encodings[0], records[0].echo.samples)


def _transformed(lines: CollectedLines, readout: Readout, is_2d: bool) -> HybridLines:
    rest = [HybridLines.of(piece, readout, is_2d) for piece in lines.raw]
    return HybridLines.joined([*(piece.result() for piece in lines.transformed), *rest])


def to_hybrid_space(volume: VolumeLines, conventions: Conventions) -> Draft:
    """Begin the draft of a volume, with all its lines transformed along the readout."""
    is_2d = volume.header.encodings[0].is_2d
    calibration = _transformed(volume.calibration, calibration_readout(volume), is_2d)
    imaging = _transformed(volume.imaging, imaging_readout(volume), is_2d)
    return Draft(volume, conventions, imaging, calibration)
