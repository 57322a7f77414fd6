"""Translate the heads of Siemens' lines into ISMRMRD acquisition headers, a batch at a time.

The flags, the counters and the geometry are mapped as siemens_to_ismrmrd maps them. The two flags
of multiband references, which it drops, are mapped too. The dwell time is not in a line's head, and
comes from dwell.py.
"""

from typing import Any

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.typing import NDArray

from exact_grappa.formats.raw.siemens.definitions import (
    VD_HEAD,
    Heads,
    has_flag,
    quaternion_to_directions,
)
from exact_grappa.mrd import flags
from exact_grappa.mrd.flag_table import FREE_COUNTERS

SIEMENS_COUNTER_NAMES = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}
"""Siemens' name for each of ISMRMRD's counters."""
_COPIED_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "available_channels": "UsedChannels",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
"""Siemens' name for each field of ISMRMRD's that needs no conversion."""
_ISMRMRD_FLAGS = {
    "NOISEADJSCAN": flags.NOISE,
    "PATREFSCAN": flags.CALIBRATION_ONLY,
    "PATREFANDIMASCAN": flags.CALIBRATION_AND_IMAGING,
    "REFLECT": flags.REVERSE,
    "RAWDATACORRECTION": flags.SURFACE_COIL,
    "PHASCOR": flags.bit(ismrmrd.ACQ_IS_PHASECORR_DATA),
    "SLICE_ACCEL_REFSCAN": flags.CALIBRATION_ONLY,
    "SLICE_ACCEL_PHASCOR": flags.CALIBRATION_ONLY | flags.bit(ismrmrd.ACQ_IS_PHASECORR_DATA),
    "RTFEEDBACK": flags.bit(ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA),
    "HPFEEDBACK": flags.bit(ismrmrd.ACQ_IS_HPFEEDBACK_DATA),
    "RETRO_DUMMYSCAN": flags.bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA),
    "noname60": flags.bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA),  # twixtools takes it for no image data.
    "REFPHASESTABSCAN": flags.bit(30),  # Older ismrmrd packages have no names for these two.
    "PHASESTABSCAN": flags.bit(31),
    "FIRSTSCANINSLICE": flags.bit(ismrmrd.ACQ_FIRST_IN_SLICE),
    "LASTSCANINSLICE": flags.bit(ismrmrd.ACQ_LAST_IN_SLICE),
    "LASTSCANINMEAS": flags.bit(ismrmrd.ACQ_LAST_IN_REPETITION, ismrmrd.ACQ_LAST_IN_MEASUREMENT),
    "RETRO_ENDOFMEAS": flags.bit(ismrmrd.ACQ_LAST_IN_MEASUREMENT),
}
"""The ISMRMRD flags that each of Siemens' flags sets."""


def ismrmrd_flags(heads: Heads) -> NDArray[np.uint64]:
    """Return the lines' ISMRMRD flags, (line,)."""
    bits = np.zeros(len(heads), np.uint64)
    for siemens_name, ismrmrd_bits in _ISMRMRD_FLAGS.items():
        bits[has_flag(heads, siemens_name)] |= np.uint64(ismrmrd_bits)
    # Siemens may give both flags to an ACS line that is also an imaging line. A single-band
    # reference is never part of the collapsed image.
    is_reference = has_flag(heads, "SLICE_ACCEL_REFSCAN")
    bits[has_flag(heads, "PATREFANDIMASCAN") & ~is_reference] &= ~np.uint64(flags.CALIBRATION_ONLY)
    bits[is_reference] &= ~np.uint64(flags.CALIBRATION_AND_IMAGING)
    return bits


def ismrmrd_heads(heads: Heads) -> NDArray[Any]:
    """Return the lines' acquisition headers as records, (line,), with no dwell time yet."""
    records = np.zeros(len(heads), acquisition_header_dtype)
    records["version"] = 1
    records["flags"] = ismrmrd_flags(heads)
    for name, siemens_name in _COPIED_FIELDS.items():
        records[name] = heads[siemens_name]
    records["physiology_time_stamp"][:, 0] = heads["PMUTimeStamp"]
    records["discard_pre"] = heads["CutOff"]["Pre"]
    records["discard_post"] = heads["CutOff"]["Post"]
    _fill_counters(records["idx"], heads)
    _fill_geometry(records, heads)
    return records


def _fill_counters(counters: NDArray[Any], heads: Heads) -> None:
    for name, siemens_name in SIEMENS_COUNTER_NAMES.items():
        counters[name] = heads["Counter"][siemens_name]
    # The user counters 0 to 4 are the free counters, and 5 and 6 the centre of ky and kz.
    user_counters = [heads["Counter"][name] for name in FREE_COUNTERS]
    user_counters += [heads["CenterLin"], heads["CenterPar"]]
    counters["user"][:, : len(user_counters)] = np.transpose(user_counters)


def _fill_geometry(records: NDArray[Any], heads: Heads) -> None:
    position = heads["SliceData"]["SlicePos"]
    records["position"] = np.transpose([position[axis] for axis in ("Sag", "Cor", "Tra")])
    # Siemens' quaternion has its scalar first, and its first axis is the phase direction.
    scalar_last = np.roll(heads["SliceData"]["Quaternion"], -1, axis=1)
    with np.errstate(all="ignore"):  # A damaged head may overflow.
        phase_dir, read_dir, slice_dir = quaternion_to_directions(scalar_last.T)
    records["phase_dir"] = np.transpose(phase_dir)
    records["read_dir"] = np.transpose(read_dir)
    records["slice_dir"] = np.transpose(slice_dir)
    if heads.dtype == VD_HEAD:
        table_position = [heads[f"PTABPos{axis}"] for axis in "XYZ"]
        records["patient_table_position"] = np.transpose(table_position)
    else:  # VB has only the position along the bore. The converter too copies it as it is.
        records["patient_table_position"][:, 2] = heads["PTABPosNeg"]
