"""Give a scan Siemens' form, and make the measurements of its .dat file."""

import numpy as np

from tests.support import twix
from tests.support.scans import BOTH, DWELL, ONLY, STEP_Y, STEP_Z, changed

ELEMENTS, CHANNELS = ["H1", "H2", "H3", "H4"], [1, 2, 5, 6]
# A quarter turn about the left-right axis, with Siemens' first axis along the phase direction.
QUATERNION = (0.5**0.5, 0.5**0.5, 0, 0)
DIRECTIONS = {"phase_dir": (1, 0, 0), "read_dir": (0, 0, 1), "slice_dir": (0, -1, 0)}


def as_siemens(scan, places=(0,)):
    """Give a scan that vendor's form, with a slice at each place, and a noise line's own dwell."""
    scan.vendor = "SIEMENS"
    scan.lines = [
        changed(a, np.roll(a.data, s, 0), slice=s, position=(3, 5 * place, 7), **DIRECTIONS)
        for a in scan.lines
        for s, place in enumerate(places)
    ]
    scan.noise = [changed(a, sample_time_us=5) for a in scan.noise]
    return scan


def twix_line(line, centre=(0, 0)):
    bits = {0: 0, ONLY: twix.REFERENCE, BOTH: twix.REFERENCE | twix.REFERENCE_AND_IMAGE}
    index = line.idx
    return twix.Line(
        line.data,
        bits.get(line.flags, twix.NOISE),
        {"y": index.kspace_encode_step_1, "z": index.kspace_encode_step_2, "slice": index.slice},
        (*centre, line.center_sample),
        tuple(line.position),
        QUATERNION,
        ids=[channel - 1 for channel in CHANNELS],
    )


def measurement(scan, vb=False):
    """Return the protocol that a scanner would have for a scan, and its imaging lines."""
    (z, y, x), (images, rows, columns), fov = scan.encoded, scan.recon, scan.recon_fov
    listed = {
        "tProtocolName": '"t1 <fl> & co"',
        "ucSequenceType": "0x1",
        "sRXSPEC.alDwellTime[0]": round(1000 * DWELL),
        "sKSpace.ucTrajectory": "0x1",
        "sKSpace.lBaseResolution": columns,
        "sKSpace.lPhaseEncodingLines": y,
        "sKSpace.lPartitions": z if z > 1 else 64,
        "sKSpace.lImagesPerSlab": images if z > 1 else 64,
        "sKSpace.dSliceOversamplingForDialog": scan.encoded_fov[0] / fov[0] - 1,
        "sSliceArray.asSlice[0].dThickness": fov[0],
        "sSliceArray.asSlice[0].dPhaseFOV": fov[1],
        "sSliceArray.asSlice[0].dReadoutFOV": fov[2],
        "sPat.lAccelFactPE": scan.acceleration[1],
        "sPat.lAccelFact3D": scan.acceleration[0],
        "sPat.ucRefScanMode": {"embedded": "0x2", "separate": "0x4"}[scan.mode],
    } | twix.coil_list(ELEMENTS[::-1], CHANNELS[::-1], vb=vb)
    derived = {
        "tPatientName": "Doe^Jane",
        "tPatientPosition": "HFS",
        "MeasUID": 12,
        "iNoOfFourierColumns": x,
        "iNoOfFourierLines": scan.limits[STEP_Y][1] + 1,
        "iNoOfFourierPartitions": scan.limits[STEP_Z][1] + 1,
        "iPEFTLength": y,
        "i3DFTLength": z,
        "ImageColumns": columns,
        "ImageLines": rows,
        "flReadoutOSFactor": scan.encoded_fov[2] / fov[2],
        "phaseOversampling": scan.encoded_fov[1] / fov[1] - 1,
    }
    centre = scan.limits[STEP_Z][2], scan.limits[STEP_Y][2]
    return twix.Measurement(listed, derived, [twix_line(line, centre) for line in scan.lines])


def adjustment(scan, elements=("N1", "H3", "H1", "H4", "N2", "H2"), uid=11):
    """Return a coil adjustment: noise with more coils in another order, and the body coil's."""
    rng, channels = np.random.default_rng(1), range(1, len(elements) + 1)
    lines = []
    for line in scan.noise:
        rows = dict(zip(ELEMENTS, line.data, strict=True))
        other = 99 * rng.standard_normal((2, line.number_of_samples))
        data = np.array([rows.get(name, other[0]) for name in elements])
        lines += [twix.Line(other, twix.NOISE, selection=1), twix.Line(data, twix.NOISE)]
    listed = {"tProtocolName": '"AdjCoilSens"'} | twix.coil_list(elements, channels)
    listed |= twix.coil_list(["BC", "BC2"], [1, 2], selection=1)
    return twix.Measurement(listed, {"MeasUID": uid}, [*lines, twix.Line(np.ones((6, 8)))])
