"""What an acquisition's flags say it is."""

import ismrmrd


def bit(*flags: int) -> int:
    """Return the mask of ISMRMRD flags, which count from 1."""
    return sum(1 << (flag - 1) for flag in flags)


NOISE = bit(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
CALIBRATION_ONLY = bit(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
CALIBRATION_AND_IMAGING = bit(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
REVERSE = bit(ismrmrd.ACQ_IS_REVERSE)
SURFACE_COIL = bit(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
MEANINGFUL = 2**64 - 1 - bit(*range(1, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
"""All but those that mark the first and last line of a loop."""

SURFACE_COIL_KIND = "surface-coil correction"
_PHASE_CORRECTION, _DUMMY = bit(ismrmrd.ACQ_IS_PHASECORR_DATA), bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
_KINDS = {
    "navigator": bit(ismrmrd.ACQ_IS_NAVIGATION_DATA),
    "phase correction": _PHASE_CORRECTION,
    "phase stabilisation": bit(30, 31),  # Older ismrmrd packages have no names for these.
    "dummy": _DUMMY,
    "feedback": bit(ismrmrd.ACQ_IS_HPFEEDBACK_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA),
    SURFACE_COIL_KIND: SURFACE_COIL,
}
NOT_IMAGE_DATA = sum(_KINDS.values())


def is_navigator(flags: int) -> bool:
    """Say whether a line of an EPI scan serves its ghost correction."""
    return flags & (_PHASE_CORRECTION | _DUMMY) == _PHASE_CORRECTION


def set_aside_as(flags: int) -> str | None:
    """Return the kind of a line that is not image data, or None."""
    if not flags & NOT_IMAGE_DATA:
        return None
    return next(kind for kind, mask in _KINDS.items() if flags & mask)
