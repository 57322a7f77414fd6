"""The JSON file beside a NIfTI file: what the scan's header states, in BIDS' names and units.

Times are in seconds. Nothing is taken from the header's sections on the patient and the study.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np

from exact_grappa.formats.results.stacks import Stack
from exact_grappa.formats.results.timing import Timing
from exact_grappa.mrd.images import PREFIX
from exact_grappa.mrd.scan_details import ScanDetails
from exact_grappa.version import VERSION

_DECIMALS = 9
"""Seconds are rounded to this, so that 4.1 ms reads 0.0041."""
_MM_DECIMALS = 4
"""The header of an image holds its lengths in single precision, so further digits are noise."""


def write_sidecar(
    stack: Stack, details: ScanDetails, timing: Timing, is_phase: bool, path: Path
) -> None:
    """Write the sidecar of a stack's NIfTI file. What is not known is left out."""
    fields = {
        "Modality": "MR",
        "Manufacturer": details.vendor,
        "ManufacturersModelName": details.text("acquisitionSystemInformation/systemModel"),
        "MagneticFieldStrength": details.field_strength_t,
        "ImagingFrequency": details.frequency_mhz,
        "ProtocolName": details.text("measurementInformation/protocolName"),
        "SequenceName": details.text("measurementInformation/sequenceName"),
        "PulseSequenceType": details.text("sequenceParameters/sequence_type"),
        "MRAcquisitionType": details.acquisition_type,
        "FlipAngle": details.flip_angle_deg,
        **_times(stack, details, timing),
        **_acceleration(stack, details),
        "SliceThickness": round(stack.slice_thickness, _MM_DECIMALS),
        "SpacingBetweenSlices": round(stack.slice_spacing, _MM_DECIMALS),
        "Units": "rad" if is_phase else None,
        "ConversionSoftware": "exact-grappa",
        "ConversionSoftwareVersion": VERSION,
    }
    known = {name: value for name, value in fields.items() if value}
    path.write_text(json.dumps(known, indent=2) + "\n", "utf-8")


def _seconds(milliseconds: float | None) -> float | None:
    return round(milliseconds / 1000, _DECIMALS) if milliseconds else None


def _times(stack: Stack, details: ScanDetails, timing: Timing) -> dict[str, Any]:
    tr = _seconds(details.tr_ms)
    inversion_time = _seconds(details.positive("sequenceParameters/TI"))
    times: dict[str, Any] = {
        "InversionTime": inversion_time,
        # With an inversion, the header's TR may be the time between the inversions.
        "RepetitionTimeExcitation": None if inversion_time else tr,
    }
    echo_times = [_seconds(details.te_ms(counters.contrast)) for counters in stack.volumes]
    if all(echo_times):
        times["EchoTime"] = echo_times if len(set(echo_times)) > 1 else echo_times[0]

    if timing.step_s:
        times["RepetitionTime"] = round(timing.step_s, _DECIMALS)
    elif not stack.is_repeated:  # No pipeline can then take the TR for the time between volumes.
        times["RepetitionTime"] = tr
    elif timing.onsets_s is not None and (np.diff(timing.onsets_s) >= 0).all():
        times["VolumeTiming"] = timing.onsets_s.round(_DECIMALS).tolist()
    return times


def _acceleration(stack: Stack, details: ScanDetails) -> dict[str, int]:
    """Return the nominal factors above 1, unless lines were dropped after the scan."""
    if details.encoding is None or PREFIX + "Undersample" in stack.first.meta:
        return {}
    along_z, along_y = details.encoding.acceleration
    factors = {
        "ParallelReductionFactorInPlane": along_y,
        "ParallelReductionFactorOutOfPlane": along_z,
        "MultibandAccelerationFactor": details.encoding.multiband,
    }
    return {name: factor for name, factor in factors.items() if factor > 1}
