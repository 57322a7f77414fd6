"""The `encoding` section of a Siemens scan's ISMRMRD header: how k-space was sampled.

It gives the matrices and fields of view, the counters' limits, the acceleration, EPI's ramps and
the multiband factor. header.py puts it into the whole header.

Many sizes are in the protocol twice. The sequence derives the exact ones, such as
`iNoOfFourierLines`, from the operator's settings, such as `sKSpace.lPhaseEncodingLines`. A derived
size is used where the file has it, and is otherwise worked out here from the settings.
"""

import math
from typing import Any, TypeVar

from exact_grappa.formats.raw.header_xml import KY, KZ, encoding, epi_description
from exact_grappa.formats.raw.siemens.protocol import SiemensProtocol
from exact_grappa.formats.raw.siemens.summary import MeasurementSummary
from exact_grappa.mrd.header import Limit, Space

_Number = TypeVar("_Number", int, float)

# The codes of sKSpace.ucDimension, sKSpace.ucTrajectory and ucSequenceType.
_THREE_D = 4
_TRAJECTORIES = {0: "cartesian", 1: "cartesian", 2: "radial", 4: "spiral"}
_PROPELLER = 8
_SEQUENCE_TYPES = {1: "Flash", 2: "SSFP", 4: "EPI", 8: "TurboSpinEcho"}

# The codes of sPat.ucRefScanMode. An interleaved ACS is shared out over one of the counters.
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 8: "separate"}
_INTERLEAVING_COUNTERS = {16: "average", 32: "repetition", 64: "phase"}

# The codes of alRegridMode. Higher ones are taken as a sinusoidal readout gradient.
_NO_REGRIDDING, _TRAPEZOID = 1, 2

_EPI_PARAMETERS = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
    "numSamples": "alRegridDestSamples",
    "etl": "sFastImaging.lEPIFactor",
}
"""Siemens' name for each of ISMRMRD's EPI parameters. `etl` is the length of the echo train."""
_CMRR_FACTOR_INDEX, _CMRR_SHIFT_INDEX = 11, 14
"""Where CMRR's multiband sequences keep their factor and their shift in alICEProgramPara."""
_USUAL_READOUT_OVERSAMPLING = 2
"""Siemens' own sequences oversample by this factor. It applies if the protocol states none."""


def encoding_section(protocol: SiemensProtocol, summary: MeasurementSummary) -> dict[str, Any]:
    """Return the section, in the form that `header_xml.elements` takes."""
    centre_kz, centre_ky = summary.centre
    limits = summary.limits | {
        KY: _ky_limit(protocol, centre_ky),
        KZ: _kz_limit(protocol, centre_kz),
    }
    if not summary.counts_echoes:  # The echoes may be there all the same, with the counter at 0.
        limits["contrast"] = Limit(0, protocol.echo_count - 1, centre=0)
    trajectory = _TRAJECTORIES.get(protocol.integer("sKSpace.ucTrajectory"), "other")
    encoded = _encoded_space(protocol)
    return encoding(encoded, _recon_space(protocol, encoded), limits, trajectory) | {
        "trajectoryDescription": _trajectory_description(protocol),
        "parallelImaging": _parallel_imaging(protocol),
    }


def sequence_type(protocol: SiemensProtocol) -> str | None:
    """Return ISMRMRD's name for the kind of sequence, or None if it is of another kind."""
    return _SEQUENCE_TYPES.get(protocol.integer("ucSequenceType"))


def _stated_or(stated: _Number, fallback: _Number) -> _Number:
    """Return a value from the file, or the fallback if it is 0, as an absent value is."""
    return fallback if stated == 0 else stated


def _image_fov(protocol: SiemensProtocol) -> tuple[float, ...]:
    """Return the first slice's (z, y, x) field of view in mm, without oversampling."""
    names = "dThickness", "dPhaseFOV", "dReadoutFOV"
    return tuple(protocol.number(f"sSliceArray.asSlice[0].{name}") for name in names)


def _interpolation(protocol: SiemensProtocol) -> int:
    """Return the factor by which the scanner zero-pads each axis of a slice."""
    return 2 if protocol.integer("sKSpace.uc2DInterpolation") else 1


def _partitions(protocol: SiemensProtocol) -> int:
    is_3d = protocol.integer("sKSpace.ucDimension") == _THREE_D
    set_partitions = protocol.integer("sKSpace.lPartitions") if is_3d else 1
    return _stated_or(protocol.integer("i3DFTLength"), set_partitions)


def _encoded_space(protocol: SiemensProtocol) -> Space:
    extra_z = protocol.number("sKSpace.dSliceOversamplingForDialog")
    extra_y = _stated_or(
        protocol.number("phaseOversampling"), protocol.number("sKSpace.dPhaseOversamplingForDialog")
    )
    oversampling_x = _stated_or(protocol.number("flReadoutOSFactor"), _USUAL_READOUT_OVERSAMPLING)
    y = _stated_or(
        protocol.integer("iPEFTLength") // _interpolation(protocol),
        protocol.integer("sKSpace.lPhaseEncodingLines"),
    )
    x = _stated_or(
        protocol.integer("iNoOfFourierColumns"),
        round(protocol.integer("sKSpace.lBaseResolution") * oversampling_x),
    )
    fov_z, fov_y, fov_x = _image_fov(protocol)
    fov = fov_z * (1 + extra_z), fov_y * (1 + extra_y), fov_x * oversampling_x
    return Space((_partitions(protocol), y, x), fov)


def _recon_space(protocol: SiemensProtocol, encoded: Space) -> Space:
    partitions, encoded_rows, _ = encoded.matrix
    fov = _image_fov(protocol)
    _, fov_y, fov_x = fov
    columns = _stated_or(
        protocol.integer("ImageColumns"),
        protocol.integer("sKSpace.lBaseResolution") * _interpolation(protocol),
    )
    # The scanner's pixels are square. That gives the rows, if the field of view is known.
    usual_rows = round(columns * fov_y / fov_x) if fov_x >= 1 else encoded_rows
    rows = _stated_or(protocol.integer("ImageLines"), usual_rows)
    if partitions == 1:
        return Space((1, rows, columns), fov)
    images = _stated_or(protocol.integer("sKSpace.lImagesPerSlab"), partitions)
    return Space((images, rows, columns), fov)


def _ky_limit(protocol: SiemensProtocol, stated_centre: int) -> Limit:
    """Return the range of ky. The centre that the lines state allows for partial Fourier."""
    full = protocol.integer("sKSpace.lPhaseEncodingLines")
    covered = max(1, _stated_or(protocol.integer("iNoOfFourierLines"), full))
    return Limit(0, covered - 1, _stated_or(stated_centre, full // 2))


def _kz_limit(protocol: SiemensProtocol, stated_centre: int) -> Limit:
    if _partitions(protocol) <= 1:
        return Limit(0, 0, 0)
    full = protocol.integer("sKSpace.lPartitions")
    covered = max(1, _stated_or(protocol.integer("iNoOfFourierPartitions"), full))
    # Undersampling alone may stop short of the edge by up to its step. A larger shortfall is
    # partial Fourier, which omits the first partitions.
    shortfall = full - covered
    omitted = shortfall if shortfall > protocol.integer("sPat.lAccelFact3D") else 0
    return Limit(0, covered - 1, _stated_or(stated_centre, max(0, full // 2 - omitted)))


def _trajectory_description(protocol: SiemensProtocol) -> dict[str, Any] | None:
    if protocol.integer("sKSpace.ucTrajectory") == _PROPELLER:
        return {"identifier": "propeller"}
    parameters = {name: protocol.integer(key) for name, key in _EPI_PARAMETERS.items()}
    has_ramps = parameters["rampUpTime"] > 0 and parameters["rampDownTime"] > 0
    if sequence_type(protocol) != "EPI" and not has_ramps:
        return None
    regrid_mode = protocol.integer("alRegridMode")
    if regrid_mode > _TRAPEZOID:
        return {"identifier": "SinusoidalEPI"}
    if regrid_mode == _NO_REGRIDDING:
        parameters = {"etl": parameters["etl"]}
    dwell_us = protocol.number("sRXSPEC.alDwellTime[0]") / 1000
    return epi_description(parameters, dwell_us)


def _parallel_imaging(protocol: SiemensProtocol) -> dict[str, Any]:
    mode = protocol.integer("sPat.ucRefScanMode")
    if mode in _INTERLEAVING_COUNTERS:
        calibration_mode = "interleaved"
    else:
        calibration_mode = _CALIBRATION_MODES.get(mode, "other")
    return {
        "accelerationFactor": {
            KY: _stated_or(protocol.integer("sPat.lAccelFactPE"), 1),
            KZ: _stated_or(protocol.integer("sPat.lAccelFact3D"), 1),
        },
        "calibrationMode": calibration_mode,
        "interleavingDimension": _INTERLEAVING_COUNTERS.get(mode),
        "multiband": _multiband(protocol),
    }


def _multiband(protocol: SiemensProtocol) -> dict[str, Any] | None:
    """Describe simultaneous slices. Their CAIPI shift is the field of view over `shift_divisor`."""
    factor = protocol.integer("sSliceAcceleration.lMultiBandFactor")
    shift_divisor = protocol.integer("sSliceAcceleration.lFOVShiftFactor")
    if factor < 2 and "cmrr" in protocol.text("tSequenceFileName").lower():
        factor = protocol.integer("alICEProgramPara", _CMRR_FACTOR_INDEX)
        shift_divisor = protocol.integer("alICEProgramPara", _CMRR_SHIFT_INDEX)
    if factor < 2:
        return None
    # The slices that are excited together are spread evenly over the stack.
    partner_of_first = protocol.integer("sSliceArray.lSize") // factor
    spacing = math.dist(_slice_position(protocol, 0), _slice_position(protocol, partner_of_first))
    return {
        "spacing": {"dZ": spacing},
        "deltaKz": 1 / shift_divisor if shift_divisor > 1 else 0,
        "multiband_factor": factor,
        "calibration": "separable2D",
        "calibration_encoding": 0,
    }


def _slice_position(protocol: SiemensProtocol, index: int) -> list[float]:
    position = f"sSliceArray.asSlice[{index}].sPosition"
    return [protocol.number(f"{position}.{axis}") for axis in ("dSag", "dCor", "dTra")]
