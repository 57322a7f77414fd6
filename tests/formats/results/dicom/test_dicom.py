"""DICOM files hold the values of the NIfTI files at the same places, for any kind of result."""

import gzip
import subprocess

import ismrmrd
import nibabel
import numpy as np
import pytest
from pydicom.pixels import apply_voi_lut
from scipy.ndimage import map_coordinates

from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.formats.results.writer import result_writer
from tests.support.commands import call, names_in
from tests.support.exports import (
    ALL_MAPS,
    OBLIQUE,
    SLICES,
    TO_RAS,
    dciodvfy_errors,
    dicom_series,
    export,
    pixel_places,
    placed_result,
    true_values,
    values_at,
)
from tests.support.online import program, serving
from tests.support.running import ROOT, shared

SERIES = SLICES | {"repetitions": 3}
TWICE = SLICES | {"repetitions": 2}
ODD = {"matrix": (15, 16, 7), "calibration": (8, 5)}
MIRRORED = OBLIQUE * [[1], [-1], [1]]


def sent(folder):
    raw = placed_result(folder, protocol=SLICES).with_suffix(".raw")
    with serving() as (host, port):
        done = call("send", raw, "-o", folder / "sent.h5", "--host", host, "--port", port)
    assert done.returncode == 0, done.stderr
    return folder / "sent.h5"


def release_1_1(folder):
    path = folder / "result.h5"
    path.write_bytes(gzip.decompress((ROOT / "tests/released/result_1_1.h5.gz").read_bytes()))
    return path


def rewritten(result, change=lambda image: None, xml=None):
    stored = read_stored_result(result)
    path = result.with_name("rewritten.h5")
    with result_writer(path, stored.xml if xml is None else xml) as append:
        for images in stored.series.values():
            for image in images:
                change(image)
                append(image)
    return path


RESULTS = {
    "3D volume": lambda folder: placed_result(folder, *ALL_MAPS, directions=np.eye(3)),
    "3D mirrored twice": lambda folder: placed_result(
        folder, protocol=ODD | {"repetitions": 2}, directions=MIRRORED
    ),
    "2D series": lambda folder: placed_result(
        folder, protocol=SERIES, directions=np.eye(3), stamps=[50, 1550, 3050]
    ),
    "oblique stack": lambda folder: placed_result(folder, *ALL_MAPS, protocol=SLICES),
    "complex": lambda folder: placed_result(folder, "--set", "image=complex", protocol=SLICES),
    "sum of squares": lambda folder: placed_result(folder, "--set", "combine=sos", protocol=SLICES),
    "console": lambda folder: placed_result(folder, "--chain", "exact_grappa_scanner"),
    "contrasts": lambda folder: placed_result(folder, protocol=TWICE, counter="contrast"),
    "sets": lambda folder: placed_result(folder, protocol=TWICE, counter="set"),
    "averages": lambda folder: rewritten(
        placed_result(folder, protocol=TWICE), repetitions_as_averages
    ),
    "no header": lambda folder: rewritten(placed_result(folder, protocol=SLICES), xml=b""),
    "no geometry": lambda folder: placed_result(folder, directions=np.zeros((3, 3)), sections={}),
    "sent": sent,
    "release 1.0": lambda _: ROOT / "tests/released/result_1.h5",
    "release 1.1": release_1_1,
}


def repetitions_as_averages(image):
    image.average, image.repetition = image.repetition, 0


@pytest.fixture(scope="module", params=RESULTS)
def folder(request, tmp_path_factory):
    """Give a folder that holds a result as `dicom` and as `nifti`."""
    folder = tmp_path_factory.mktemp("exports")
    result = RESULTS[request.param](folder)
    export(result, folder / "dicom", "--format", "dicom")
    export(result, folder / "nifti")
    return folder


def nifti_of(folder, name):
    """Load a NIfTI file. One without directions gets the affine that its header holds in vain."""
    image = nibabel.load(folder / "nifti" / f"{name}.nii.gz")
    return nibabel.Nifti1Image(image.get_fdata(), image.get_sform())


def rounding_of(nifti):
    """Return half a step of a signed 16-bit scale, with room for single precision."""
    return 1.6e-5 * abs(nifti.get_fdata()).max()


def test_every_pixel_has_the_value_of_the_nifti_voxel_at_its_place(folder):
    series = dicom_series(folder / "dicom")
    assert set(series) == {path.stem for path in (folder / "nifti").glob("*.json")}
    for name, files in series.items():
        nifti = nifti_of(folder, name)
        assert len(files) == np.prod(nifti.shape[2:])
        for index, file in enumerate(files):
            expected = values_at(nifti, pixel_places(file) * TO_RAS)[..., index // nifti.shape[2]]
            np.testing.assert_allclose(true_values(file), expected, rtol=0, atol=rounding_of(nifti))


def test_dciodvfy_finds_no_error(folder):
    assert dciodvfy_errors(folder / "dicom") == []


def test_dcm2niix_gives_the_same_values_at_the_same_places(folder):
    for series in (folder / "dicom").iterdir():
        (output := folder / f"dcm2niix_{series.name}").mkdir()
        command = [program("dcm2niix"), "-g", "i", "-f", "volume", "-o", output, series]
        subprocess.run(command, check=True, capture_output=True)
        files = [nibabel.load(path) for path in sorted(output.glob("*.nii"))]  # One for each echo.
        ours = nifti_of(folder, series.name)
        indices = np.moveaxis(np.indices(ours.shape[:3]), 0, -1)
        places = nibabel.affines.apply_affine(ours.affine, indices)
        theirs = np.concatenate([values_at(file, places) for file in files], axis=-1)
        expected = ours.get_fdata().reshape(*ours.shape[:3], -1)
        np.testing.assert_allclose(theirs, expected, rtol=0, atol=rounding_of(ours))


def test_files_are_marked_and_have_their_own_uids(folder):
    series = dicom_series(folder / "dicom")
    files = [file for files in series.values() for file in files]
    assert len({file.SOPInstanceUID for file in files}) == len(files)
    assert len({(file.StudyInstanceUID, file.FrameOfReferenceUID) for file in files}) == 1
    for keyword in ("SeriesInstanceUID", "SeriesNumber", "SeriesDescription"):
        assert len({file.get(keyword) for file in files}) == len(series)
    for file in files:
        assert (file.ImageType[0], file.ContentQualification) == ("DERIVED", "RESEARCH")


def test_the_window_shows_each_series_neither_black_nor_white(folder):
    for files in dicom_series(folder / "dicom").values():
        values = np.array([true_values(file) for file in files])
        black, white = apply_voi_lut(np.array([-1e30, 1e30]), files[0])
        grey = (apply_voi_lut(values, files[0]) - black) / (white - black)
        assert grey.max() > 0.45 and (grey == 1).mean() < 0.02


def with_voxel(tmp_path, series, value):
    def change(image):
        if image.image_series_index == series:
            image.data[0, 0, 0, :2] = value, 0

    return rewritten(placed_result(tmp_path, *ALL_MAPS, protocol=SLICES), change)


def test_a_negative_response_and_an_empty_voxel_are_kept(tmp_path):
    done = export(with_voxel(tmp_path, 430, -0.02), tmp_path / "dicom", "--format", "dicom")
    negative, empty = true_values(dicom_series(tmp_path / "dicom")["response"][0])[0, :2]
    assert (negative, empty) == (pytest.approx(-0.02, abs=3e-5), 0)
    assert done.stdout.split() == [
        str(tmp_path / "dicom" / name) for name in ("image", "gfactor", "snr", "noise", "response")
    ]


def test_a_map_that_16_bits_cannot_resolve_is_reported(tmp_path):
    done = export(with_voxel(tmp_path, 20, 1e4), tmp_path / "dicom", "--format", "dicom")
    assert "gfactor series reaches 1e+04" in done.stderr


def test_nan_is_refused_and_nothing_is_written(tmp_path):
    done = call("export", with_voxel(tmp_path, 400, np.nan), "-o", tmp_path / "d", "--format=dicom")
    assert done.returncode == 1 and "noise series holds NaN" in done.stderr
    assert "d" not in names_in(tmp_path)


def test_another_programs_blank_image_is_exported(tmp_path):
    with result_writer(result := tmp_path / "result.h5", b"<broken") as append:
        append(ismrmrd.Image.from_array(np.zeros((4, 6), np.int16), transpose=False))
    assert "no directions" in export(result, tmp_path / "dicom", "--format", "dicom").stderr
    (file,) = dicom_series(tmp_path / "dicom")["series_0"]
    np.testing.assert_array_equal(true_values(file), np.zeros((4, 6)))


def test_a_real_scan_lies_on_the_scanners_own_image(tmp_path):
    scanner = nibabel.load(shared("data/pulseq/trio_gre_a_scanner.nii"))
    call("replay", shared("data/pulseq/trio_gre_a.dat"), "-o", tmp_path / "result.h5")
    export(tmp_path / "result.h5", tmp_path / "dicom", "--format", "dicom")
    (file,) = dicom_series(tmp_path / "dicom")["image"]
    places = pixel_places(file) * TO_RAS
    x, y, z = np.moveaxis(
        nibabel.affines.apply_affine(np.linalg.inv(scanner.affine), places), -1, 0
    )
    assert abs(z).max() < 1e-3

    def correlation(x_shift, y_shift):
        theirs = map_coordinates(scanner.get_fdata(), [x + x_shift, y + y_shift], order=3)
        return np.corrcoef(theirs.ravel(), true_values(file).ravel())[0, 1]

    half_a_pixel_off = [correlation(*shift) for shift in ((0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5))]
    assert correlation(0, 0) > max(0.99, *half_a_pixel_off)
