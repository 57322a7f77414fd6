"""What DICOM files say of the patient and the study, and what they leave out."""

import shutil

import numpy as np
import pytest

from tests.support.commands import call
from tests.support.exports import (
    EXAM,
    SLICES,
    dciodvfy_errors,
    dicom_series,
    export,
    placed_result,
)

SECRETS = ("ller^", "ID-4711", "1971", "20240322", "S-815", "90210777", "House", ".498.", "t1_gre")
UIDS = ("SOPInstanceUID", "SeriesInstanceUID", "StudyInstanceUID", "FrameOfReferenceUID")


def exported(folder, *options, **scan):
    """Return the first file of a new result's g map, and what `export` printed."""
    folder.mkdir(exist_ok=True)
    result = placed_result(folder, **{"protocol": SLICES} | scan)
    done = export(result, folder / "dicom", "--format", "dicom", *options)
    return dicom_series(folder / "dicom")["gfactor"][0], done.stdout + done.stderr


def test_the_files_belong_to_the_scans_patient_and_study(tmp_path):
    file, printed = exported(tmp_path)
    expected = {
        "PatientName": "Müller^Zoë",
        "PatientID": "ID-4711",
        "PatientBirthDate": "19710203",
        "PatientSex": "F",
        "StudyDate": "20240322",
        "StudyTime": "182606",
        "AccessionNumber": "90210777",
        "StudyInstanceUID": "1.2.826.0.1.3680043.8.498.1111",
        "FrameOfReferenceUID": "1.2.826.0.1.3680043.8.498.2222",
        "SeriesNumber": 7020,
        "EchoTime": 4.1,
        "SliceThickness": pytest.approx(5, abs=1e-4),
        "SpacingBetweenSlices": pytest.approx(7, abs=1e-4),
    }
    assert {keyword: file.get(keyword) for keyword in expected} == expected
    assert "warning" not in printed and "note" not in printed


def test_no_patient_leaves_no_trace(tmp_path):
    file, _ = exported(tmp_path, "--no-patient")
    assert file.PatientIdentityRemoved == "YES" and not file.PatientWeight and not file.PatientSex
    text = " ".join(str(element.value) for element in file if element.VR not in ("DS", "OW", "UI"))
    assert [secret for secret in SECRETS if secret in text] == []
    assert all(file.get(uid).startswith("2.25.") for uid in UIDS)
    export(tmp_path / "result.h5", tmp_path / "again", "--format", "dicom", "--no-patient")
    again = dicom_series(tmp_path / "again")["gfactor"][0]
    assert all(file.get(uid) != again.get(uid) for uid in UIDS)
    assert dciodvfy_errors(tmp_path / "dicom") == []


def test_uids_repeat_only_for_the_same_result(tmp_path):
    first, _ = exported(tmp_path / "first", sections={})
    same, _ = exported(tmp_path / "same", sections={})
    other_data, _ = exported(tmp_path / "data", sections={}, protocol=SLICES | {"coils": 5})
    other_patient, _ = exported(tmp_path / "id", sections={"subjectInformation": {"patientID": 1}})
    for uid in UIDS:
        assert first.get(uid) == same.get(uid)
        assert len({file.get(uid) for file in (first, other_data, other_patient)}) == 3


def test_made_up_directions_are_not_in_the_exams_frame(tmp_path):
    file, printed = exported(tmp_path, directions=np.zeros((3, 3)))
    assert file.FrameOfReferenceUID != EXAM["measurementInformation"]["frameOfReferenceUID"]
    assert "no directions" in printed


@pytest.mark.parametrize(
    "text",
    [
        "Secret" + "x" * 20000,
        "Secret" + "山田🙂é" * 40,
        "Secret\\b\tc\nd\x7f\x85e",
        "Secret^b^c^d^e^f^g=h=i=j=k",
        "1.02.3",
        "2024-13-45",
        "-1e999",
        "NaN",
        "99999999999",
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_odd_header_text_gives_valid_files(tmp_path, text):
    sections = {name: dict.fromkeys(section, text) for name, section in EXAM.items()}
    sections["studyInformation"]["studyDescription"] = text
    sections["acquisitionSystemInformation"] = dict.fromkeys(
        ("systemVendor", "systemModel", "systemFieldStrength_T", "institutionName", "stationName"),
        text,
    )
    file, printed = exported(tmp_path, sections=sections)
    assert "StudyInstanceUID" in printed and "Secret" not in printed
    assert file.PatientID[:6] == text[:6] and file.StudyInstanceUID.is_valid
    assert dciodvfy_errors(tmp_path / "dicom") == []


def test_an_earlier_export_is_neither_replaced_nor_passed_over(tmp_path):
    exported(tmp_path)
    again = ("export", tmp_path / "result.h5", "-o", tmp_path / "dicom", "--format", "dicom")
    assert call(*again).returncode == 2
    assert call(*again, "--force").stderr == ""
    shutil.copy(tmp_path / "dicom/image/000001.dcm", tmp_path / "dicom/image/000009.dcm")
    assert "1 other DICOM files" in call(*again, "--force", "--no-patient").stderr
