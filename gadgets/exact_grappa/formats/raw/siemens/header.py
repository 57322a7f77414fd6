"""The ISMRMRD header of a measurement. It takes nothing about the patient but the position."""

import math
from typing import Any

from exact_grappa.formats.raw.header_xml import KY, KZ, elements, encoding, header_xml
from exact_grappa.formats.raw.siemens.protocol import SiemensProtocol
from exact_grappa.formats.raw.siemens.summary import Coils, MeasurementSummary
from exact_grappa.mrd.header import Limit, Space

_TRAJECTORIES = {0: "cartesian", 1: "cartesian", 2: "radial", 4: "spiral"}
_PROPELLER = 8
_SEQUENCES = {1: "Flash", 2: "SSFP", 4: "EPI", 8: "TurboSpinEcho"}
_CALIBRATION_MODES = {2: "embedded", 4: "separate", 8: "separate"}
_INTERLEAVED = {16: "average", 32: "repetition", 64: "phase"}
_RAMPS = {
    "rampUpTime": "alRegridRampupTime",
    "rampDownTime": "alRegridRampdownTime",
    "flatTopTime": "alRegridFlattopTime",
    "acqDelayTime": "alRegridDelaySamplesTime",
    "numSamples": "alRegridDestSamples",
    "etl": "sFastImaging.lEPIFactor",
}
_NO_REGRIDDING, _TRAPEZOID = 1, 2
_THREE_D = 4
_CMRR_FACTOR, _CMRR_SHIFT = 11, 14


def _partitions(protocol: SiemensProtocol) -> int:
    is_3d = protocol.whole("sKSpace.ucDimension") == _THREE_D
    return protocol.whole("i3DFTLength") or (protocol.whole("sKSpace.lPartitions") if is_3d else 1)


def _spaces(protocol: SiemensProtocol) -> tuple[Space, Space]:
    """Return the encoded and the reconstructed space. Where nothing was derived, derive it."""
    number, whole = protocol.number, protocol.whole
    names = "dThickness", "dPhaseFOV", "dReadoutFOV"
    fov = tuple(number(f"sSliceArray.asSlice[0].{name}") for name in names)
    oversampling = (
        1 + number("sKSpace.dSliceOversamplingForDialog"),
        1 + (number("phaseOversampling") or number("sKSpace.dPhaseOversamplingForDialog")),
        number("flReadoutOSFactor") or 2,
    )
    base, z = whole("sKSpace.lBaseResolution"), _partitions(protocol)
    interpolation = 2 if whole("sKSpace.uc2DInterpolation") else 1
    y = whole("iPEFTLength") // interpolation or whole("sKSpace.lPhaseEncodingLines")
    x = whole("iNoOfFourierColumns") or round(base * oversampling[2])
    columns = whole("ImageColumns") or base * interpolation
    rows = whole("ImageLines") or (round(columns * fov[1] / fov[2]) if fov[2] >= 1 else y)
    images = 1 if z == 1 else whole("sKSpace.lImagesPerSlab") or z
    encoded_fov = tuple(size * factor for size, factor in zip(fov, oversampling, strict=True))
    return Space((z, y, x), encoded_fov), Space((images, rows, columns), fov)


def _limits(protocol: SiemensProtocol, centre: tuple[int, int]) -> dict[str, Limit]:
    """Return the limits of ky and kz. The lines' own `centre` knows of partial Fourier."""
    whole = protocol.whole
    full = whole("sKSpace.lPhaseEncodingLines")
    lines = max(1, whole("iNoOfFourierLines") or full)
    limits = {KY: Limit(0, lines - 1, centre[1] or full // 2), KZ: Limit(0, 0, 0)}
    if _partitions(protocol) > 1:
        full = whole("sKSpace.lPartitions")
        lines = max(1, whole("iNoOfFourierPartitions") or full)
        # A lattice stops short by less than its step; more is partial Fourier, at the start.
        omitted = full - lines if full - lines > whole("sPat.lAccelFact3D") else 0
        limits[KZ] = Limit(0, lines - 1, centre[0] or max(0, full // 2 - omitted))
    return limits


def _description(protocol: SiemensProtocol) -> dict[str, Any] | None:
    if protocol.whole("sKSpace.ucTrajectory") == _PROPELLER:
        return {"identifier": "propeller"}
    values = {name: protocol.whole(key) for name, key in _RAMPS.items()}
    is_epi = _SEQUENCES.get(protocol.whole("ucSequenceType")) == "EPI"
    if not (is_epi or (values["rampUpTime"] > 0 and values["rampDownTime"] > 0)):
        return None
    if (mode := protocol.whole("alRegridMode")) > _TRAPEZOID:
        return {"identifier": "SinusoidalEPI"}
    if mode == _NO_REGRIDDING:
        values = {"etl": values["etl"]}
    dwell = protocol.number("sRXSPEC.alDwellTime[0]") / 1000
    return {
        "identifier": "ConventionalEPI",
        "userParameterLong": [{"name": name, "value": value} for name, value in values.items()],
        "userParameterDouble": {"name": "dwellTime", "value": dwell},
    }


def _multiband(protocol: SiemensProtocol) -> dict[str, Any] | None:
    whole = protocol.whole
    factor, shift = (whole(f"sSliceAcceleration.l{n}Factor") for n in ("MultiBand", "FOVShift"))
    if factor < 2 and "cmrr" in protocol.text("tSequenceFileName").lower():
        factor, shift = (whole("alICEProgramPara", at) for at in (_CMRR_FACTOR, _CMRR_SHIFT))
    if factor < 2:
        return None
    axes = "dSag", "dCor", "dTra"
    first, partner = (
        [protocol.number(f"sSliceArray.asSlice[{at}].sPosition.{axis}") for axis in axes]
        for at in (0, whole("sSliceArray.lSize") // factor)
    )
    return {
        "spacing": {"dZ": math.dist(first, partner)},
        "deltaKz": 1 / shift if shift > 1 else 0,
        "multiband_factor": factor,
        "calibration": "separable2D",
        "calibration_encoding": 0,
    }


def _encoding(protocol: SiemensProtocol, summary: MeasurementSummary) -> dict[str, Any]:
    whole = protocol.whole
    limits = summary.limits | _limits(protocol, summary.centre)
    trajectory = _TRAJECTORIES.get(whole("sKSpace.ucTrajectory"), "other")
    mode = whole("sPat.ucRefScanMode")
    otherwise = "interleaved" if mode in _INTERLEAVED else "other"
    return encoding(*_spaces(protocol), limits, trajectory) | {
        "trajectoryDescription": _description(protocol),
        "parallelImaging": {
            "accelerationFactor": {
                KY: whole("sPat.lAccelFactPE") or 1,
                KZ: whole("sPat.lAccelFact3D") or 1,
            },
            "calibrationMode": _CALIBRATION_MODES.get(mode, otherwise),
            "interleavingDimension": _INTERLEAVED.get(mode),
            "multiband": _multiband(protocol),
        },
    }


def _measurement_id(protocol: SiemensProtocol, uid: int) -> str:
    """Return the ID that siemens_to_ismrmrd gives, so that noise is found across both."""
    keys = (protocol.text(name)[5:] for name in ("PatientLOID", "StudyLOID"))
    return "_".join([protocol.text("DeviceSerialNumber"), *keys, str(uid)])


def header_of(
    protocol: SiemensProtocol, summary: MeasurementSummary, coils: Coils | None, noise_uid: int
) -> bytes:
    """Return the header. `noise_uid` names a noise measurement that the scan still needs, or 0."""
    number, text = protocol.number, protocol.text
    noise = {"dependencyType": "Noise", "measurementID": _measurement_id(protocol, noise_uid)}
    labels = coils.labels if coils else ()
    contrasts = range(summary.limits["contrast"].maximum + 1 if summary.limits else 1)
    sections = {
        "measurementInformation": {
            "measurementID": _measurement_id(protocol, protocol.whole("MeasUID")),
            "patientPosition": text("tPatientPosition"),
            "protocolName": text("tProtocolName"),
            "measurementDependency": noise if noise_uid > 0 else None,
            "frameOfReferenceUID": text("tFrameOfReference"),
        },
        "acquisitionSystemInformation": {
            "systemVendor": "SIEMENS",
            "systemModel": text("ManufacturersModelName"),
            "systemFieldStrength_T": number("flMagneticFieldStrength") or None,
            "relativeReceiverNoiseBandwidth": 0.793,
            "receiverChannels": len(coils.ids) if coils else None,
            "coilLabel": [{"coilNumber": channel, "coilName": name} for channel, name in labels],
        },
        "experimentalConditions": {
            "H1resonanceFrequency_Hz": protocol.whole("sTXSPEC.asNucleusInfo[0].lFrequency")
        },
        "encoding": _encoding(protocol, summary),
        "sequenceParameters": {
            "TR": number("alTR[0]") / 1000,
            "TE": [te / 1000 for index in contrasts if (te := number(f"alTE[{index}]"))],
            "flipAngle_deg": number("adFlipAngleDegree[0]") or None,
            "sequence_type": _SEQUENCES.get(protocol.whole("ucSequenceType")),
        },
    }
    return header_xml(elements(sections))
