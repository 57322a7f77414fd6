"""The ISMRMRD header of a simulated scan."""

from typing import Any

from exact_grappa.formats.raw.header_xml import KY, KZ, elements, encoding, header_xml
from exact_grappa.mrd.header import Limit, Space
from exact_grappa.tools.simulate.epi import NAVIGATORS, Epi
from exact_grappa.tools.simulate.protocol import DWELL_US, FOV_MM, SimulatedProtocol

_SLICE_MM = 5.0


def _space(scan: SimulatedProtocol, oversampling: int) -> Space:
    z, y, x = scan.shape
    depth = min(_SLICE_MM, scan.slice_spacing) if z == 1 else FOV_MM
    return Space((z, y, x * oversampling), (depth, FOV_MM, FOV_MM * oversampling))


def _limits(scan: SimulatedProtocol) -> dict[str, Limit]:
    limits = {
        name: Limit(first, size - 1, size // 2)
        for name, first, size in zip((KZ, KY), scan.first_lines, scan.shape[:2], strict=True)
    }
    limits["repetition"] = Limit(0, scan.repetitions - 1, 0)
    if scan.slices > 1:
        limits["slice"] = Limit(0, scan.slices - 1, 0)
    return limits


def _trajectory(scan: SimulatedProtocol, epi: Epi) -> dict[str, Any]:
    lobe = epi.trapezoid(scan.samples * DWELL_US)
    whole = {
        "etl": -(-int(scan.sampling.mask.sum(axis=1).max()) // epi.shots),
        "numberOfNavigators": NAVIGATORS,
        "rampUpTime": lobe.ramp,
        "rampDownTime": lobe.ramp,
        "flatTopTime": lobe.flat_top,
        "acqDelayTime": lobe.delay,
        "numSamples": scan.samples,
    }
    return {
        "identifier": "ConventionalEPI",
        "userParameterLong": [{"name": name, "value": value} for name, value in whole.items()],
        "userParameterDouble": {"name": "dwellTime", "value": DWELL_US},
    }


def _parallel_imaging(scan: SimulatedProtocol) -> dict[str, Any]:
    step_z, step_y = scan.sampling.steps
    own_scan = "separate" if scan.acs.any() else "other"
    section: dict[str, Any] = {
        "accelerationFactor": {KY: step_y, KZ: step_z},
        "calibrationMode": "embedded" if scan.embedded else own_scan,
    }
    if scan.multiband and scan.multiband.stated:
        section["multiband"] = {
            "spacing": {"dZ": scan.slice_spacing * len(scan.groups)},
            "deltaKz": scan.multiband.shift,
            "multiband_factor": scan.multiband.factor,
            "calibration": "separable2D",
            "calibration_encoding": int(bool(scan.epi and scan.epi.flash)),
        }
    return section


def _encodings(scan: SimulatedProtocol) -> list[dict[str, Any]]:
    recon, limits, epi = _space(scan, 1), _limits(scan), scan.epi
    cartesian = encoding(_space(scan, scan.oversampling), recon, limits)
    imaging = encoding(recon, recon, limits, "epi") if epi and epi.stylesheet else cartesian
    imaging = imaging | {
        "trajectoryDescription": epi and _trajectory(scan, epi),
        "parallelImaging": _parallel_imaging(scan),
    }
    return [imaging, cartesian] if epi and epi.flash else [imaging]


def simulated_header(scan: SimulatedProtocol) -> bytes:
    """Return the whole header."""
    sections = {
        "measurementInformation": {"measurementID": f"0_0_0_{scan.seed}", "patientPosition": "HFS"},
        "acquisitionSystemInformation": {
            "systemVendor": "exact-grappa simulator",
            "relativeReceiverNoiseBandwidth": 1.0,
            "receiverChannels": scan.coils,
        },
        "experimentalConditions": {"H1resonanceFrequency_Hz": 127_740_000},
        "encoding": _encodings(scan),
        "sequenceParameters": scan.epi and {"sequence_type": "EPI"},
    }
    return header_xml(elements(sections))
