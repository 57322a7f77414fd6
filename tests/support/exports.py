"""Results with a place in the patient and a full header, and readers of their exports."""

import subprocess
from xml.etree import ElementTree

import nibabel
import numpy as np
import pydicom
from scipy.spatial.transform import Rotation

from exact_grappa.formats.raw.header_xml import elements

from .commands import call, result_of, small_scan
from .online import program

OBLIQUE = Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix().T
"""Rows: the read, phase and slice directions."""
CENTRE = np.array([31.0, -47.0, 18.0])
TO_RAS = np.array([-1, -1, 1])
SLICES = {"matrix": (16, 24, 1), "slices": 3, "pattern": "2x1", "calibration": (12, 1)}
ALL_MAPS = ("--set", "maps=gfactor,noise,snr,response")
EXAM = {
    "subjectInformation": {
        "patientName": "Müller^Zoë",
        "patientWeight_kg": 61.5,
        "patientID": "ID-4711",
        "patientBirthdate": "1971-02-03",
        "patientGender": "F",
    },
    "studyInformation": {
        "studyDate": "2024-03-22",
        "studyTime": "18:26:06",
        "studyID": "S-815",
        "accessionNumber": 90210777,
        "referringPhysicianName": "House^Gregory",
        "studyInstanceUID": "1.2.826.0.1.3680043.8.498.1111",
    },
    "measurementInformation": {
        "patientPosition": "HFS",
        "relativeTablePosition": {"x": 0, "y": 0, "z": -40},
        "initialSeriesNumber": 7,
        "protocolName": "t1_gre",
        "frameOfReferenceUID": "1.2.826.0.1.3680043.8.498.2222",
    },
    "sequenceParameters": {"TR": 20, "TE": [4.1, 9.3], "flipAngle_deg": 15},
}


def header_with(xml, sections, vendor="OSI2"):
    """Replace sections of a header. This vendor's time stamps are in ms."""
    root = ElementTree.fromstring(xml.replace(b"exact-grappa simulator", vendor.encode()))
    for old in list(root):
        if old.tag.rpartition("}")[2] in sections:
            root.remove(old)
    root.extend(elements(sections))
    return ElementTree.tostring(root)


def placed_lines(scan, directions=OBLIQUE, stamps=None, counter="repetition"):
    """Yield a scan's lines, with slices 7 mm apart. `counter` takes over the repetition."""
    for line in scan.acquisitions():
        line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = directions
        line.position[:] = CENTRE + 7 * line.idx.slice * directions[2]
        repetition, line.idx.repetition = line.idx.repetition, 0
        setattr(line.idx, counter, repetition)
        if stamps:
            line.acquisition_time_stamp = stamps[repetition] + line.idx.slice
        yield line


def placed_result(folder, *options, protocol=None, sections=EXAM, vendor="OSI2", **placement):
    """Replay a small scan. `placement` is as for `placed_lines`."""
    scan = small_scan(**protocol or {})
    header = header_with(scan.header(), sections, vendor)
    return result_of(folder / "result.h5", header, placed_lines(scan, **placement), *options)


def export(result, folder, *options):
    done = call("export", result, "-o", folder, *options)
    assert done.returncode == 0, done.stderr
    return done


def dicom_series(folder):
    """Return the files of each series, by its name."""
    return {
        series.name: [pydicom.dcmread(path) for path in sorted(series.iterdir())]
        for series in folder.iterdir()
    }


def true_values(file):
    return file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept)


def pixel_places(file):
    """Return the (row, column, 3) places of the pixels, by the standard's equation C.7.6.2.1-1."""
    along_row, along_column = np.reshape(np.array(file.ImageOrientationPatient, float), (2, 3))
    row_spacing, column_spacing = map(float, file.PixelSpacing)
    rows, columns = np.indices((file.Rows, file.Columns))[..., None]
    first = np.array(file.ImagePositionPatient, float)
    return first + columns * column_spacing * along_row + rows * row_spacing * along_column


def values_at(nifti, ras_places):
    """Return a NIfTI image's voxels at places that must be their centres."""
    indices = nibabel.affines.apply_affine(np.linalg.inv(nifti.affine), ras_places)
    nearest = np.rint(indices).astype(int)
    np.testing.assert_allclose(indices, nearest, atol=2e-3)
    assert nearest.min() >= 0
    volumes = nifti.get_fdata().reshape(*nifti.shape[:3], -1)
    return volumes[tuple(np.moveaxis(nearest, -1, 0))]


def dciodvfy_errors(folder):
    """Check the first and the last file of each series."""
    errors = []
    for series in folder.iterdir():
        for path in {min(series.iterdir()), max(series.iterdir())}:
            done = subprocess.run([program("dciodvfy"), path], capture_output=True, check=False)
            lines = done.stderr.decode(errors="replace").splitlines()
            assert "MRImage" in lines
            errors += [line for line in lines if "Error" in line]
    return errors
