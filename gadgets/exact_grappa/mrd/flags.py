"""What the flags of an acquisition say it is. Each constant is a mask for the header's `flags`."""

import ismrmrd


def bit(*flags: int) -> int:
    """Return the mask of ISMRMRD flags, whose numbers count from 1."""
    return sum(1 << (flag - 1) for flag in flags)


NOISE = bit(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
CALIBRATION_ONLY = bit(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
CALIBRATION_AND_IMAGING = bit(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
ANY_CALIBRATION = CALIBRATION_ONLY | CALIBRATION_AND_IMAGING
REVERSE = bit(ismrmrd.ACQ_IS_REVERSE)
SURFACE_COIL = bit(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
MEANINGFUL = 2**64 - 1 - bit(*range(1, ismrmrd.ACQ_IS_NOISE_MEASUREMENT))
"""All flags but those that mark the first and the last line of a loop, which are never used."""

SURFACE_COIL_KIND = "surface-coil correction"

_PHASE_CORRECTION = bit(ismrmrd.ACQ_IS_PHASECORR_DATA)
_DUMMY = bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
_OTHER_DATA = {
    "navigator": bit(ismrmrd.ACQ_IS_NAVIGATION_DATA),
    "phase correction": _PHASE_CORRECTION,
    "phase stabilisation": bit(30, 31),  # Older ismrmrd packages have no names for these.
    "dummy": _DUMMY,
    "feedback": bit(ismrmrd.ACQ_IS_HPFEEDBACK_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA),
    SURFACE_COIL_KIND: SURFACE_COIL,
}
"""The lines that are neither noise nor image data, by the name that messages give them."""
NOT_IMAGE_DATA = sum(_OTHER_DATA.values())
NEVER_IN_IMAGE = NOISE | (NOT_IMAGE_DATA & ~SURFACE_COIL)
"""The flags that rule out an imaging or calibration line. The surface-coil flag does not, because
Siemens' gain-correction flag is converted to it."""


def is_calibration_only(flags: int) -> bool:
    """Say whether a line only calibrates. Some converters set both flags on an imaging line."""
    return flags & ANY_CALIBRATION == CALIBRATION_ONLY


def is_navigator(flags: int) -> bool:
    """Say whether a line of an EPI scan serves its ghost correction."""
    return flags & (_PHASE_CORRECTION | _DUMMY) == _PHASE_CORRECTION


def kind_of_other_data(flags: int) -> str:
    """Name the kind of a line that has one of the flags `NOT_IMAGE_DATA`."""
    return next(kind for kind, mask in _OTHER_DATA.items() if flags & mask)
