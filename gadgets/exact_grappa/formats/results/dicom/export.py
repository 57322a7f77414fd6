"""List the DICOM files of a result: a folder for each series, and in it a file for each slice."""

from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage

from exact_grappa.common.diagnostics import Report
from exact_grappa.formats.results.dicom import text
from exact_grappa.formats.results.dicom.exam import exam_attributes
from exact_grappa.formats.results.dicom.pixels import pixel_scale
from exact_grappa.formats.results.dicom.plane import plane_attributes
from exact_grappa.formats.results.dicom.uids import export_key, uid_of
from exact_grappa.formats.results.pending_file import PendingFile
from exact_grappa.formats.results.real_series import RealSeries, real_series
from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.formats.results.stacks import Counters, Stack
from exact_grappa.formats.results.timing import timing_of
from exact_grappa.mrd.attributes.scan_warnings import scan_warnings
from exact_grappa.mrd.scan_details import ScanDetails
from exact_grappa.version import VERSION

_SERIES_PER_SCAN = 1000
"""A series is numbered this many times the scan's number, plus its own number in the result. That
keeps it clear of the scanner's own series, and of those of another scan."""
_LARGEST_SCAN_NUMBER = 10**6
"""Beyond this, a series' number would not fit into DICOM's 32 bits."""
_COMMENT_BYTES = 10240
"""The limit of the type LT."""


def dicom_exports(
    result: StoredResult, with_patient: bool, report: Report
) -> Iterator[PendingFile]:
    """Yield the files of every series.

    Args:
        result: The images, and the scan's header.
        with_patient: Whether the files name the patient and belong to the scan's study.
        report: Is told of what DICOM cannot hold as it is.
    """
    details = ScanDetails(result.xml)
    key = export_key(result, with_patient)
    exam = exam_attributes(details, key, with_patient, report)
    exam.ImageComments = _comment(result)
    for series in real_series(result, details.table_offset):
        yield from _series_files(series, exam, details, uid_of(key, series.name()), report)


def _series_files(
    series: RealSeries, exam: Dataset, details: ScanDetails, uid: str, report: Report
) -> Iterator[PendingFile]:
    """Yield the files of the series that has this UID: by stack, then volume, then slice."""
    shared = _series_attributes(series, details, exam.ProtocolName, uid)
    scale = pixel_scale(series, report)
    # Slices are written in order, so each volume is put together only once.
    volume_values = lru_cache(maxsize=1)(series.values)

    def write(
        stack: Stack, counters: Counters, volume: Dataset, z: int, number: int, path: Path
    ) -> None:
        pixels = scale.attributes(volume_values(stack, counters)[z])
        dataset = Dataset()
        for part in (exam, shared, volume, plane_attributes(stack, z), pixels):
            dataset.update(part)
        dataset.InstanceNumber = number
        dataset.SOPInstanceUID = uid_of(uid, number)
        _save(dataset, path)

    name, number = series.name(), 0
    for stack in series.stacks.values():
        for counters, volume in _volume_attributes(stack, details, exam.FrameOfReferenceUID):
            for z in range(stack.depth):
                number += 1
                write_slice = partial(write, stack, counters, volume, z, number)
                yield PendingFile(f"{name}/{number:06}.dcm", stack, write_slice, listed_as=name)


def _comment(result: StoredResult) -> str:
    """Mark the images as research, and list the codes of the result's warnings.

    The warnings' sentences are left out, since they may quote a file's name.
    """
    stored = scan_warnings(image.meta for images in result.series.values() for image in images)
    codes = dict.fromkeys(warning.code for warning in (*result.known_faults(), *stored))
    comment = "Research use only, not for diagnosis."
    if codes:
        comment += f" Warnings: {', '.join(codes)}"
    return text.string(comment, _COMMENT_BYTES)


def _series_attributes(
    series: RealSeries, details: ScanDetails, protocol: str, uid: str
) -> Dataset:
    scan_number = details.positive("measurementInformation/initialSeriesNumber") or 1
    if not 1 <= scan_number <= _LARGEST_SCAN_NUMBER:
        scan_number = 1
    dataset = Dataset()
    dataset.SeriesInstanceUID = uid
    # The phase follows its magnitude.
    dataset.SeriesNumber = int(scan_number) * _SERIES_PER_SCAN + series.number + series.is_phase
    dataset.SeriesDescription = text.string(f"{series.name()} (research) {protocol}")
    content = "PHASE" if series.is_phase else series.name().upper()
    dataset.ImageType = ["DERIVED", "SECONDARY", "OTHER", text.short_string(content)]
    dataset.DerivationDescription = f"Exported by exact-grappa {VERSION}, for research"
    dataset.ContentQualification = "RESEARCH"
    return dataset


def _volume_attributes(
    stack: Stack, details: ScanDetails, frame_uid: str
) -> Iterator[tuple[Counters, Dataset]]:
    """Yield what tells a stack's volumes apart: the echo, and a position in time for the rest."""
    step_s = timing_of(stack, details).step_s
    time_points = sorted({counters._replace(contrast=0) for counters in stack.volumes})
    positions = {counters: position for position, counters in enumerate(time_points, 1)}
    for counters in stack.volumes:
        dataset = Dataset()
        dataset.EchoNumbers = counters.contrast + 1
        dataset.EchoTime = text.decimal(details.te_ms(counters.contrast))
        position = positions[counters._replace(contrast=0)]
        dataset.AcquisitionNumber = dataset.TemporalPositionIdentifier = position
        dataset.NumberOfTemporalPositions = len(positions)
        if step_s:
            dataset.TemporalResolution = text.decimal(1000 * step_s)
        if not stack.oriented:
            # DICOM demands directions. A viewer must not lay the made-up ones over the exam.
            dataset.FrameOfReferenceUID = uid_of(frame_uid, "no directions")
            dataset.DerivationDescription = (
                "The scan gave no directions; left and right are unknown"
            )
        yield counters, dataset


def _save(dataset: Dataset, path: Path) -> None:
    dataset.SOPClassUID = MRImageStorage
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)
