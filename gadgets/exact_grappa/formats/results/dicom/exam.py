"""The attributes that all files of an export share: the patient, the study, and how it was scanned.

A viewer files images by their patient and their study's UID, and overlays those that share a frame
of reference. So these are copied from the scan's header, unless the patient is to be left out.
"""

from collections.abc import Callable
from functools import partial

from pydicom import Dataset

from exact_grappa.common.diagnostics import Report, note, warning
from exact_grappa.formats.results.dicom import text
from exact_grappa.formats.results.dicom.uids import is_valid_uid, uid_of
from exact_grappa.mrd.scan_details import ScanDetails
from exact_grappa.version import VERSION

_PATIENT_POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")


def _one_of(allowed: tuple[str, ...], stated: str) -> str:
    return stated.upper() if stated.upper() in allowed else ""


_IDENTIFYING: dict[str, tuple[str, Callable[[str], str]]] = {
    "PatientName": ("subjectInformation/patientName", text.person_name),
    "PatientID": ("subjectInformation/patientID", text.string),
    "PatientBirthDate": ("subjectInformation/patientBirthdate", text.date),
    "PatientSex": ("subjectInformation/patientGender", partial(_one_of, ("M", "F", "O"))),
    "StudyDate": ("studyInformation/studyDate", text.date),
    "StudyTime": ("studyInformation/studyTime", text.time),
    "StudyID": ("studyInformation/studyID", text.short_string),
    "AccessionNumber": ("studyInformation/accessionNumber", text.short_string),
    "ReferringPhysicianName": ("studyInformation/referringPhysicianName", text.person_name),
    "StudyDescription": ("studyInformation/studyDescription", text.string),
    "SeriesDate": ("measurementInformation/seriesDate", text.date),
    "SeriesTime": ("measurementInformation/seriesTime", text.time),
    "ProtocolName": ("measurementInformation/protocolName", text.string),
    "InstitutionName": ("acquisitionSystemInformation/institutionName", text.string),
    "StationName": ("acquisitionSystemInformation/stationName", text.short_string),
}
"""The attributes that can lead to the patient, each with its element in the header and the
function that makes it valid. A protocol's name counts, since an operator can type anything."""
_MATCHED_BY_ARCHIVES = ("PatientName", "PatientID", "AccessionNumber")


def exam_attributes(details: ScanDetails, key: str, with_patient: bool, report: Report) -> Dataset:
    """Return the attributes that every file has. Those that the header lacks are empty.

    Args:
        details: The scan's header.
        key: What new UIDs are derived from; see `export_key`.
        with_patient: If False, nothing is copied that can lead to the patient, not even a UID.
        report: Is told if a viewer may not file the images beside the exam. It is never given
            any of the header's text.
    """
    exam = _scanner_and_sequence(details)
    exam.update(_patient_and_study(details if with_patient else ScanDetails(b""), key, report))
    if not with_patient:
        exam.PatientIdentityRemoved = "YES"
        exam.DeidentificationMethod = "exact-grappa export --no-patient; pixels are unchanged"
    elif not details.text("studyInformation/studyInstanceUID"):
        sentence = "the scan's header has no study UID, so the files form a study of their own"
        report(note("dicom-new-study", sentence))
    return exam


def _patient_and_study(details: ScanDetails, key: str, report: Report) -> Dataset:
    dataset = Dataset()
    changed = []
    for keyword, (path, make_valid) in _IDENTIFYING.items():
        stated = details.text(path)
        valid = make_valid(stated)
        setattr(dataset, keyword, valid)
        if keyword in _MATCHED_BY_ARCHIVES and valid != stated:
            changed.append(keyword)
    dataset.PatientWeight = text.decimal(details.positive("subjectInformation/patientWeight_kg"))
    for keyword, path in (
        ("StudyInstanceUID", "studyInformation/studyInstanceUID"),
        ("FrameOfReferenceUID", "measurementInformation/frameOfReferenceUID"),
    ):
        stated = details.text(path)
        setattr(dataset, keyword, stated if is_valid_uid(stated) else uid_of(key, keyword))
        if stated and not is_valid_uid(stated):
            changed.append(keyword)
    if changed:
        report(
            warning(
                "dicom-identity-changed",
                f"the header's text for {', '.join(changed)} is not valid in DICOM and was "
                "changed, so a viewer may not match the files with the exam",
            )
        )
    return dataset


def _scanner_and_sequence(details: ScanDetails) -> Dataset:
    dataset = Dataset()
    dataset.SpecificCharacterSet = text.UTF_8
    dataset.Modality = "MR"
    dataset.Manufacturer = text.string(details.vendor)
    model = details.text("acquisitionSystemInformation/systemModel")
    dataset.ManufacturerModelName = text.string(model)
    dataset.SoftwareVersions = f"exact-grappa {VERSION}"
    dataset.MagneticFieldStrength = text.decimal(details.field_strength_t)
    dataset.ImagingFrequency = text.decimal(details.frequency_mhz)
    position = details.text("measurementInformation/patientPosition")
    dataset.PatientPosition = _one_of(_PATIENT_POSITIONS, position)

    is_epi = details.encoding is not None and details.encoding.trajectory == "epi"
    dataset.ScanningSequence = "EP" if is_epi else "RM"  # RM is "research mode".
    dataset.SequenceVariant = "NONE"
    dataset.MRAcquisitionType = details.acquisition_type
    dataset.RepetitionTime = text.decimal(details.tr_ms)
    dataset.FlipAngle = text.decimal(details.flip_angle_deg)
    # These must be present, and the header does not state them.
    for keyword in ("ScanOptions", "EchoTrainLength", "Laterality", "PositionReferenceIndicator"):
        setattr(dataset, keyword, None)
    return dataset
