"""Write the ISMRMRD header of a Siemens measurement, from its protocol and its summary.

The header takes nothing about the patient but the position, and the scanner's own keys for the
patient and the study in the measurement's ID. Its `encoding` section comes from encoding.py.
"""

from typing import Any

from exact_grappa.formats.raw.header_xml import elements, header_xml
from exact_grappa.formats.raw.siemens.coils import LineCoils
from exact_grappa.formats.raw.siemens.definitions import flag_names
from exact_grappa.formats.raw.siemens.encoding import encoding_section, sequence_type
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement
from exact_grappa.formats.raw.siemens.protocol import SiemensProtocol
from exact_grappa.formats.raw.siemens.summary import MeasurementSummary
from exact_grappa.mrd.header import SIEMENS_NOISE_BANDWIDTH
from exact_grappa.mrd.siemens_header import FLAGS_PARAMETER

_KEY_PREFIX_CHARACTERS = 5
"""What siemens_to_ismrmrd drops from the start of the patient's and the study's keys."""
_XA_KEY_PREFIX_CHARACTERS = 28
"""The same under the XA software, where the study's key stands for the patient's too."""


def ismrmrd_header(
    measurement: DatMeasurement,
    summary: MeasurementSummary,
    coils: LineCoils | None,
    noise_uid: int,
) -> bytes:
    """Return the XML header.

    Args:
        measurement: The scan.
        summary: What the scan's lines showed.
        coils: The scan's channels, or None if it has neither imaging nor noise lines.
        noise_uid: The UID of a noise measurement that the scan still needs, or 0.
    """
    protocol = measurement.protocol
    used_flags = " ".join(flag_names(summary.used_flags.on_any_line))
    sections = {
        "measurementInformation": _measurement_section(measurement, noise_uid),
        "acquisitionSystemInformation": _system_section(protocol, coils),
        "experimentalConditions": {
            "H1resonanceFrequency_Hz": protocol.integer("sTXSPEC.asNucleusInfo[0].lFrequency")
        },
        "encoding": encoding_section(protocol, summary),
        "sequenceParameters": _sequence_section(protocol, summary),
        "userParameters": {"userParameterString": {"name": FLAGS_PARAMETER, "value": used_flags}}
        if used_flags
        else None,
    }
    return header_xml(elements(sections))


def _measurement_section(measurement: DatMeasurement, noise_uid: int) -> dict[str, Any]:
    protocol = measurement.protocol
    dependency = {"dependencyType": "Noise", "measurementID": _measurement_id(protocol, noise_uid)}
    return {
        "measurementID": _measurement_id(protocol, measurement.uid),
        "patientPosition": protocol.text("tPatientPosition"),
        "relativeTablePosition": {
            axis: protocol.number(f"lGlobalTablePos{name}")
            for axis, name in zip("xyz", ("Sag", "Cor", "Tra"), strict=True)
        },
        "protocolName": protocol.text("tProtocolName"),
        "sequenceName": "Pulseq" if _is_pulseq(protocol) else None,
        "measurementDependency": dependency if noise_uid > 0 else None,
        "frameOfReferenceUID": protocol.text("tFrameOfReference"),
    }


def _is_pulseq(protocol: SiemensProtocol) -> bool:
    """Tell Pulseq's interpreter by its name, or else by the .seq file that it was given."""
    free_text = protocol.text("sWipMemBlock.tFree") or protocol.text("sWiPMemBlock.tFree")
    return "pulseq" in protocol.text("tSequenceFileName").lower() or free_text.endswith(".seq")


def _measurement_id(protocol: SiemensProtocol, uid: int) -> str:
    """Return the ID that siemens_to_ismrmrd gives, so that noise is found in its files too."""
    device = protocol.text("DeviceSerialNumber")
    if protocol.is_xa:
        patient = study = protocol.text("StudyLOID")[_XA_KEY_PREFIX_CHARACTERS:]
    else:
        patient = protocol.text("PatientLOID")[_KEY_PREFIX_CHARACTERS:]
        study = protocol.text("StudyLOID")[_KEY_PREFIX_CHARACTERS:]
    return f"{device}_{patient}_{study}_{uid}"


def _system_section(protocol: SiemensProtocol, coils: LineCoils | None) -> dict[str, Any]:
    section: dict[str, Any] = {
        "systemVendor": "SIEMENS",
        "systemModel": protocol.text("ManufacturersModelName"),
        "systemFieldStrength_T": _unless_zero(protocol.number("flMagneticFieldStrength")),
        "relativeReceiverNoiseBandwidth": SIEMENS_NOISE_BANDWIDTH,
    }
    if coils is not None:
        section["receiverChannels"] = len(coils.ids)
        section["coilLabel"] = [
            {"coilNumber": element.channel, "coilName": element.name} for element in coils.elements
        ]
    return section


def _sequence_section(protocol: SiemensProtocol, summary: MeasurementSummary) -> dict[str, Any]:
    """Return the sequence's parameters. Siemens' times are in microseconds, ISMRMRD's in ms."""
    echo_count = protocol.echo_count
    if summary.counts_echoes:
        echo_count = summary.limits["contrast"].maximum + 1
    echo_times = [protocol.number(f"alTE[{echo}]") for echo in range(echo_count)]
    return {
        "TR": protocol.number("alTR[0]") / 1000,
        "TE": [echo_time / 1000 for echo_time in echo_times if echo_time != 0],
        "flipAngle_deg": _unless_zero(protocol.number("adFlipAngleDegree[0]")),
        "sequence_type": sequence_type(protocol),
    }


def _unless_zero(value: float) -> float | None:
    """Return None, which leaves an element out, for a number that the protocol lacks."""
    return None if value == 0 else value
