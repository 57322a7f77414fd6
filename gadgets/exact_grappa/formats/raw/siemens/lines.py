"""A measurement's lines as acquisitions."""

from collections.abc import Callable, Iterator
from typing import Any

import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype
from numpy.typing import NDArray

from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.siemens.definitions import VD_HEAD, mask, quaternion_to_directions
from exact_grappa.formats.raw.siemens.measurement import DatMeasurement, Heads
from exact_grappa.mrd import flags
from exact_grappa.mrd.acquisition import check_line_size

COUNTERS = {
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
_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "available_channels": "UsedChannels",
    "active_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_FLAGS = {
    "NOISEADJSCAN": flags.NOISE,
    "PATREFSCAN": flags.CALIBRATION_ONLY,
    "PATREFANDIMASCAN": flags.CALIBRATION_AND_IMAGING,
    "REFLECT": flags.REVERSE,
    "RAWDATACORRECTION": flags.SURFACE_COIL,
    "PHASCOR": flags.bit(ismrmrd.ACQ_IS_PHASECORR_DATA),
    "RTFEEDBACK": flags.bit(ismrmrd.ACQ_IS_NAVIGATION_DATA, ismrmrd.ACQ_IS_RTFEEDBACK_DATA),
    "HPFEEDBACK": flags.bit(ismrmrd.ACQ_IS_HPFEEDBACK_DATA),
    "RETRO_DUMMYSCAN": flags.bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA),
    "noname60": flags.bit(ismrmrd.ACQ_IS_DUMMYSCAN_DATA),  # No image data, by twixtools.
    "REFPHASESTABSCAN": flags.bit(30),
    "PHASESTABSCAN": flags.bit(31),
    "FIRSTSCANINSLICE": flags.bit(ismrmrd.ACQ_FIRST_IN_SLICE),
    "LASTSCANINSLICE": flags.bit(ismrmrd.ACQ_LAST_IN_SLICE),
    "LASTSCANINMEAS": flags.bit(ismrmrd.ACQ_LAST_IN_REPETITION, ismrmrd.ACQ_LAST_IN_MEASUREMENT),
    "RETRO_ENDOFMEAS": flags.bit(ismrmrd.ACQ_LAST_IN_MEASUREMENT),
}
_MOST_ECHOES = 128
_ADJUSTMENT_DWELL_US = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}


def has(heads: Heads, name: str) -> Bools:
    """Mark the lines with one of Siemens' flags, (line,)."""
    return heads["EvalInfoMask"] & np.uint64(mask(name)) > 0


def flags_of(heads: Heads) -> NDArray[np.uint64]:
    """Return the lines' ISMRMRD flags, (line,)."""
    bits = np.zeros(len(heads), np.uint64)
    for name, flag in _FLAGS.items():
        bits[has(heads, name)] |= np.uint64(flag)
    bits[has(heads, "PATREFANDIMASCAN")] &= ~np.uint64(flags.CALIBRATION_ONLY)
    return bits


def is_adjustment(measurement: DatMeasurement) -> bool:
    """Say whether it is the coil adjustment, which brings the noise of the scans after it."""
    return measurement.protocol.text("tProtocolName") in _ADJUSTMENT_DWELL_US


def _fixed_noise_dwell(measurement: DatMeasurement, stated: float) -> float:
    """Return the noise lines' dwell time in microseconds, or 0 if their length sets it."""
    protocol = measurement.protocol
    adjustment = _ADJUSTMENT_DWELL_US.get(protocol.text("tProtocolName"), 0)
    if not adjustment and all(has(h, "NOISEADJSCAN").all() for h, _ in measurement.batches()):
        return stated  # With no other lines, the protocol can only be describing these.
    is_xa = "MR XA" in protocol.text("SoftwareVersions")
    is_xa |= "NXVA" in protocol.text("sProtConsistencyInfo.tBaselineString")
    return 5.0 if is_xa else adjustment


def _echo_dwells(measurement: DatMeasurement) -> NDArray[np.float64]:
    """Return each echo's dwell time in microseconds. One that is not stated has the first's."""
    protocol = measurement.protocol
    echoes = range(min(max(1, protocol.whole("lContrasts")), _MOST_ECHOES))
    dwells = np.array([protocol.number(f"sRXSPEC.alDwellTime[{echo}]") / 1000 for echo in echoes])
    return np.where(dwells > 0, dwells, dwells[0])


def _translated(heads: Heads) -> NDArray[Any]:
    """Return ISMRMRD's heads, (line,), without their dwell times."""
    own = np.zeros(len(heads), acquisition_header_dtype)
    own["version"], own["flags"] = 1, flags_of(heads)
    for name, theirs in _FIELDS.items():
        own[name] = heads[theirs]
    own["physiology_time_stamp"][:, 0] = heads["PMUTimeStamp"]
    own["discard_pre"], own["discard_post"] = heads["CutOff"]["Pre"], heads["CutOff"]["Post"]
    for name, theirs in COUNTERS.items():
        own["idx"][name] = heads["Counter"][theirs]
    free = [heads["Counter"][f"Id{letter}"] for letter in "abcde"]
    own["idx"]["user"][:, :7] = np.transpose([*free, heads["CenterLin"], heads["CenterPar"]])

    place = heads["SliceData"]
    own["position"] = np.transpose([place["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")])
    with np.errstate(all="ignore"):
        # Siemens' quaternion has its scalar first, and its first axis is the phase direction.
        axes = quaternion_to_directions(np.roll(place["Quaternion"], -1, axis=1).T)
    own["phase_dir"], own["read_dir"], own["slice_dir"] = map(np.transpose, axes)
    if heads.dtype == VD_HEAD:
        own["patient_table_position"] = np.transpose([heads[f"PTABPos{axis}"] for axis in "XYZ"])
    return own


def acquisitions(
    measurement: DatMeasurement,
    wanted: Callable[[Heads], Bools],
    order: list[int] | None = None,
    cleared: int = 0,
) -> Iterator[ismrmrd.Acquisition]:
    """Yield the `wanted` lines, with the channels in `order`, and without the `cleared` flags."""
    dwells = _echo_dwells(measurement)
    noise_dwell, adjustment = _fixed_noise_dwell(measurement, dwells[0]), is_adjustment(measurement)
    for heads, offsets in measurement.batches():
        heads, offsets = heads[keep := wanted(heads)], offsets[keep]
        own, is_noise = _translated(heads), has(heads, "NOISEADJSCAN")
        samples = heads["SamplesInScan"].astype(float)
        # A scan's noise line has 130 Hz a pixel. From VD on, that is in steps of 100 ns.
        by_length = 1e6 / 130 / samples if measurement.is_vb else 76800 // samples / 10
        echo = own["idx"]["contrast"]
        dwell = dwells[np.where(echo < len(dwells), echo, 0)]
        own["sample_time_us"] = np.where(is_noise, noise_dwell or by_length, dwell)
        own["flags"] &= ~np.uint64(cleared)
        if adjustment:
            own["flags"][~is_noise] |= np.uint64(flags.SURFACE_COIL)
        for record, offset in zip(own, offsets.tolist(), strict=True):
            head = ismrmrd.AcquisitionHeader.from_buffer_copy(record.tobytes())
            check_line_size(head)
            channels = measurement.channels(offset, head.active_channels, head.number_of_samples)
            data = channels["samples"].copy() if order is None else channels["samples"][order]
            head.active_channels = len(data)
            yield ismrmrd.Acquisition(head, data)
