"""The ISMRMRD header of a simulated scan.

Each section is built as nested dictionaries, whose keys are the tags of the ISMRMRD schema.
"""

import math
from typing import Any

from exact_grappa.formats.raw.header_xml import (
    KY,
    KZ,
    elements,
    encoding,
    epi_description,
    header_xml,
)
from exact_grappa.mrd.header import Limit, Space
from exact_grappa.tools.simulate.epi import NAVIGATORS, Epi
from exact_grappa.tools.simulate.protocol import DWELL_US, FOV_MM, SimulatedProtocol

_SLICE_THICKNESS_MM = 5.0
"""The thickness that a 2D scan states, unless its slices would then overlap. It has no effect on
the signal."""
_PROTON_FREQUENCY_HZ = 127_740_000
"""The frequency at 3 T. The schema requires one."""


def simulated_header(scan: SimulatedProtocol) -> bytes:
    """Return the XML of the whole header."""
    sections: dict[str, Any] = {
        "measurementInformation": {"measurementID": f"0_0_0_{scan.seed}", "patientPosition": "HFS"},
        "acquisitionSystemInformation": {
            "systemVendor": "exact-grappa simulator",
            "relativeReceiverNoiseBandwidth": 1.0,
            "receiverChannels": scan.coils,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": _PROTON_FREQUENCY_HZ},
        "encoding": _encodings(scan),
    }
    if scan.epi:
        sections["sequenceParameters"] = {"sequence_type": "EPI"}
    return header_xml(elements(sections))


def _encodings(scan: SimulatedProtocol) -> list[dict[str, Any]]:
    """Return the encoding of the imaging lines, and then that of a FLASH calibration, if any."""
    encoded = _space(scan, scan.oversampling)
    recon = _space(scan, oversampling=1)
    limits = _limits(scan)
    if scan.epi and scan.epi.stylesheet:
        imaging = encoding(recon, recon, limits, "epi")
    else:
        imaging = encoding(encoded, recon, limits)
    if scan.epi:
        imaging["trajectoryDescription"] = _epi_trajectory(scan, scan.epi)
    imaging["parallelImaging"] = _parallel_imaging(scan)
    if scan.has_flash_calibration:
        return [imaging, encoding(encoded, recon, limits)]
    return [imaging]


def _space(scan: SimulatedProtocol, oversampling: int) -> Space:
    z, y, x = scan.shape
    depth_mm = min(_SLICE_THICKNESS_MM, scan.slice_spacing) if z == 1 else FOV_MM
    return Space((z, y, x * oversampling), (depth_mm, FOV_MM, FOV_MM * oversampling))


def _limits(scan: SimulatedProtocol) -> dict[str, Limit]:
    """Return the minimum, the maximum and the centre of each counter that the scan uses."""
    size_z, size_y, _ = scan.shape
    first_z, first_y = scan.first_lines
    limits = {
        KZ: Limit(first_z, size_z - 1, size_z // 2),
        KY: Limit(first_y, size_y - 1, size_y // 2),
        "repetition": Limit(0, scan.repetitions - 1, 0),
    }
    if scan.slices > 1:
        limits["slice"] = Limit(0, scan.slices - 1, 0)
    return limits


def _epi_trajectory(scan: SimulatedProtocol, epi: Epi) -> dict[str, Any]:
    lobe = epi.trapezoid(scan.samples * DWELL_US)
    most_lines_in_a_partition = int(scan.sampling.mask.sum(axis=1).max())
    integers = {
        "etl": math.ceil(most_lines_in_a_partition / epi.shots),  # The echo train's length.
        "numberOfNavigators": NAVIGATORS,
        "rampUpTime": lobe.ramp,
        "rampDownTime": lobe.ramp,
        "flatTopTime": lobe.flat_top,
        "acqDelayTime": lobe.delay,
        "numSamples": scan.samples,
    }
    return epi_description(integers, DWELL_US)


def _parallel_imaging(scan: SimulatedProtocol) -> dict[str, Any]:
    if scan.embedded:
        calibration_mode = "embedded"
    elif scan.acs.any():
        calibration_mode = "separate"
    else:
        calibration_mode = "other"
    step_z, step_y = scan.sampling.steps
    section: dict[str, Any] = {
        "accelerationFactor": {KY: step_y, KZ: step_z},
        "calibrationMode": calibration_mode,
    }
    if scan.multiband and scan.multiband.stated:
        section["multiband"] = {
            "spacing": {"dZ": scan.slice_spacing * len(scan.groups)},
            "deltaKz": scan.multiband.shift,
            "multiband_factor": scan.multiband.factor,
            "calibration": "separable2D",
            "calibration_encoding": scan.calibration_encoding,
        }
    return section
