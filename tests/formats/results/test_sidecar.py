"""What a pipeline reads from NIfTI files besides the voxels: the time step, and the sidecar."""

import gzip
import json

import nibabel
import pytest

from tests.support.commands import call
from tests.support.exports import EXAM, SLICES, export, placed_result
from tests.support.running import shared

SERIES = SLICES | {"repetitions": 3}
MIDNIGHT = 86400 * 400


def header_and_sidecar(result, *options):
    done = export(result, result.parent / "nifti", *options)
    stem = result.parent / "nifti" / "gfactor"
    header = nibabel.load(stem.with_suffix(".nii.gz")).header
    return header, json.loads(stem.with_suffix(".json").read_text()), done


@pytest.mark.parametrize(
    ("vendor", "tr_ms", "stamps", "seconds"),
    [
        ("SIEMENS", 20, [1000, 1800, 2600], 2),
        ("Siemens Healthineers", 20, [MIDNIGHT - 900, MIDNIGHT - 100, 700], 2),
        ("SIEMENS", 1001, [0, 400, 801], 1.001),
        ("OSI2", 20, [1000, 1800, 2600], 0.8),
        ("unheard of", 800, [1000, 1800, 2600], 0.8),
    ],
)
def test_the_time_step_is_in_seconds(tmp_path, vendor, tr_ms, stamps, seconds):
    sections = {"sequenceParameters": {"TR": tr_ms}}
    result = placed_result(
        tmp_path, protocol=SERIES, sections=sections, vendor=vendor, stamps=stamps
    )
    header, sidecar, done = header_and_sidecar(result)
    assert header.get_xyzt_units() == ("mm", "sec") and done.stderr == ""
    assert header.get_zooms()[3] == pytest.approx(seconds)
    assert sidecar["RepetitionTime"] == seconds


@pytest.mark.parametrize(
    ("vendor", "stamps", "cause", "onsets"),
    [
        ("GE", [1000, 1800, 2600], "unit of this vendor's", None),
        ("SIEMENS", None, "do not advance", None),
        ("SIEMENS", [1000, 1800, 3400], "not evenly spaced", [0, 2, 6]),
    ],
)
def test_a_time_step_is_not_made_up(tmp_path, vendor, stamps, cause, onsets):
    result = placed_result(tmp_path, protocol=SERIES, vendor=vendor, stamps=stamps)
    header, sidecar, done = header_and_sidecar(result)
    assert header.get_xyzt_units() == ("mm", "unknown") and cause in done.stderr
    assert "RepetitionTime" not in sidecar and sidecar.get("VolumeTiming") == onsets


def test_echoes_are_no_series_in_time(tmp_path):
    echoes = SLICES | {"repetitions": 2}
    result = placed_result(tmp_path, protocol=echoes, counter="contrast", stamps=[100, 105])
    header, sidecar, done = header_and_sidecar(result)
    assert header.get_xyzt_units() == ("mm", "unknown") and done.stderr == ""
    assert (sidecar["EchoTime"], sidecar["RepetitionTime"]) == ([0.0041, 0.0093], 0.02)


def test_a_denoisers_images_have_the_time_step(tmp_path):
    options = ("--set", "image=complex")
    result = placed_result(tmp_path, *options, protocol=SERIES, stamps=[0, 500, 1000])
    export(result, tmp_path / "complex", "--format", "complex")
    assert nibabel.load(tmp_path / "complex/image.nii.gz").header.get_zooms()[3] == 0.5


def test_the_sidecar_has_bids_units_and_no_patient(tmp_path):
    _, sidecar, done = header_and_sidecar(placed_result(tmp_path, protocol=SLICES))
    del sidecar["ConversionSoftwareVersion"]
    assert sidecar == {
        "Modality": "MR",
        "Manufacturer": "OSI2",
        "ImagingFrequency": 127.74,
        "ProtocolName": "t1_gre",
        "MRAcquisitionType": "2D",
        "FlipAngle": 15,
        "RepetitionTimeExcitation": 0.02,
        "RepetitionTime": 0.02,
        "EchoTime": 0.0041,
        "ParallelReductionFactorInPlane": 2,
        "SliceThickness": 5,
        "SpacingBetweenSlices": 7,
        "ConversionSoftware": "exact-grappa",
    }
    files = [tmp_path / "nifti" / f"{name}.nii.gz" for name in ("image", "gfactor", "noise")]
    assert done.stdout.split() == list(map(str, files))
    assert EXAM["subjectInformation"]["patientID"].encode() not in gzip.decompress(
        files[0].read_bytes()
    )


def test_a_real_series_takes_its_tr_for_each_of_its_160_lines(tmp_path):
    call("replay", shared("data/siemens/gre_2_repetitions.dat"), "-o", tmp_path / "result.h5")
    header, sidecar, _ = header_and_sidecar(tmp_path / "result.h5")
    assert header.get_zooms()[3] == pytest.approx(160 * sidecar["RepetitionTimeExcitation"])
