"""`export`: where voxels lie in the patient, and how images are gathered into files."""

import json

import ismrmrd
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from exact_grappa.formats.results.writer import result_writer
from exact_grappa.mrd import flags
from tests.support.commands import call, names_in, result_of, small_scan, volumes, written
from tests.support.online import simulated

OBLIQUE = Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix().T
"""Rows: the read, phase and slice directions."""
CENTRE = np.array([31.0, -47.0, 18.0])
TO_RAS = np.array([-1, -1, 1])


def marker_lines(scan, directions, centre, marker, strength=1e3, **counters):
    """Encode a point at `marker`, in the patient's LPS mm, as the gradients would."""
    x, y, z = scan.matrix
    turns = directions @ (marker - centre) / 240 * [1, 1, z > 1]
    for line in scan.acquisitions():
        if not line.flags & flags.NOISE:
            ky, kz = line.idx.kspace_encode_step_1 - y // 2, line.idx.kspace_encode_step_2 - z // 2
            phase = (np.arange(x) - x // 2) * turns[0] + ky * turns[1] + kz * turns[2]
            line.data[:] = strength * np.exp(-2j * np.pi * phase)
            line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = directions
            line.position[:] = centre
            for name, value in counters.items():
                setattr(line.idx, name, value)
        yield line


def exported(result):
    """Export a result, and return its NIfTI images by name."""
    folder = result.with_suffix("")
    done = call("export", result, "-o", folder)
    assert done.returncode == 0, done.stderr
    return {
        path.name.removesuffix(".nii.gz"): nibabel.load(path) for path in folder.glob("*.nii.gz")
    }


def brightest(values):
    return np.unravel_index(values.argmax(), values.shape)


@pytest.mark.parametrize(
    ("matrix", "handedness", "chain"),
    [
        ((16, 12, 8), 1, "exact_grappa"),
        ((15, 11, 7), -1, "exact_grappa"),
        ((16, 11, 8), -1, "exact_grappa_scanner"),
    ],
)
def test_a_marker_in_an_oblique_scan_has_its_patient_coordinates(
    tmp_path, matrix, handedness, chain
):
    scan = small_scan(matrix=matrix, pattern="full", coils=2)
    directions = OBLIQUE * [[1], [handedness], [1]]
    marker = CENTRE + (np.array([5, -3, 2]) * 240 / matrix) @ directions
    lines = marker_lines(scan, directions, CENTRE, marker)
    files = exported(result_of(tmp_path / "out.h5", scan.header(), lines, "--chain", chain))
    image = files["image"]
    assert image.shape == matrix
    for affine, code in (image.get_sform(coded=True), image.get_qform(coded=True)):
        assert code == 1
        found = apply_affine(affine, brightest(image.get_fdata()))
        np.testing.assert_allclose(found, marker * TO_RAS, atol=0.01)
    np.testing.assert_allclose(files["gfactor"].affine, image.affine)
    np.testing.assert_allclose(files["gfactor"].get_fdata(), 1, atol=1e-6)


def multi_slice(tmp_path, heights):
    """Export two repetitions of 2D slices at `heights` in mm, each with a marker of its own.

    Return the NIfTI images by name, and the markers' places in the patient.
    """
    scan = small_scan(matrix=(16, 12, 1), pattern="full", coils=2, noise_lines=1)
    centres = [CENTRE + height * OBLIQUE[2] for height in heights]
    markers = [centre + 15 * n * OBLIQUE[0] - 40 * OBLIQUE[1] for n, centre in enumerate(centres)]
    lines = []
    for repetition in range(2):
        strength = 1e3 * (1 + repetition)
        for index, (centre, marker) in enumerate(zip(centres, markers, strict=True)):
            lines += marker_lines(
                scan, OBLIQUE, centre, marker, strength, slice=index, repetition=repetition
            )
    return exported(result_of(tmp_path / "out.h5", scan.header(), lines)), np.array(markers)


def markers_in(image):
    """Return where the brightest voxel of each slice lies in the patient's LPS mm."""
    values = image.get_fdata()[..., 0]
    voxels = [(*brightest(values[..., z]), z) for z in range(values.shape[2])]
    return apply_affine(image.affine, voxels) * TO_RAS


def test_interleaved_slices_with_gaps_and_repetitions_share_a_file(tmp_path):
    files, markers = multi_slice(tmp_path, [14, 0, 21, 7])
    assert {name: file.shape for name, file in files.items()} == dict.fromkeys(
        ["image", "gfactor", "noise"], (16, 12, 4, 2)
    )
    np.testing.assert_allclose(markers_in(files["image"]), markers[[1, 3, 0, 2]], atol=0.01)
    first, second = files["image"].get_fdata().max(axis=(0, 1, 2))
    assert second == pytest.approx(2 * first, rel=1e-4)
    notes = json.loads(files["gfactor"].header.extensions[0].get_content())["volumes"]
    assert [note["repetition"] for note in notes] == [0, 1]
    assert notes[0]["ExactGrappa_NoiseSource"] == "prescan"


def test_uneven_slices_are_split_and_not_misplaced(tmp_path):
    files, markers = multi_slice(tmp_path, [0, 7, 14, 40, 45])
    assert len(files) == 6
    found = np.vstack([markers_in(files[f"image_part{part}"]) for part in (1, 2)])
    np.testing.assert_allclose(found, markers, atol=0.01)


def test_values_and_phase_are_kept(tmp_path):
    scan, options = small_scan(), ("--set", "image=complex", "--set", "maps=gfactor,snr")
    result = result_of(tmp_path / "out.h5", scan.header(), scan.acquisitions(), *options)
    files = {name: file.get_fdata().T for name, file in exported(result).items()}
    stored = volumes(result)
    np.testing.assert_array_equal([files["gfactor"], files["snr"]], [stored[20][0], stored[300][0]])
    image = files["image"] * np.exp(1j * files["image_phase"])
    np.testing.assert_allclose(image, stored[1][0], rtol=1e-5)


def test_foreign_images_without_directions_claim_nothing(tmp_path):
    result = tmp_path / "out.h5"
    with result_writer(result, b"") as append:
        append(
            ismrmrd.Image.from_array(
                np.ones((4, 6), np.float32), transpose=False, image_series_index=20
            )
        )
    assert "no directions" in call("export", result, "-o", tmp_path / "nifti").stderr
    image = nibabel.load(tmp_path / "nifti" / "series_20.nii.gz")
    assert (image.shape, image.header["sform_code"]) == ((6, 4, 1), 0)
    assert "not made by" in call("report", result, "-o", tmp_path / "page.html").stderr


def foreign(path, meta, dtype=np.uint16):
    """Write another program's axial slice, with 100 in the voxel at x = 4, y = 1."""
    directions = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    head = ismrmrd.ImageHeader(field_of_view=(6, 4, 1), image_series_index=5, **directions)
    data = np.zeros((1, 1, 4, 6), dtype)
    data[0, 0, 1, 4] = 100
    with result_writer(path, b"") as append:
        append(ismrmrd.Image(head, meta=ismrmrd.Meta(meta), data=data))
    return path


@pytest.mark.parametrize(
    ("row", "column", "place"),
    [
        ([-1, 0, 0], [0, 1, 0], [-1, -1, 0]),
        ([0, 1, 0], [1, 0, 0], [-1, 1, 0]),
        ([0, 1, 0], [0, 0, -1], [0, 1, 1]),
    ],
)
def test_directions_in_the_attributes_outweigh_the_header(tmp_path, row, column, place):
    result = foreign(tmp_path / "out.h5", {"ImageRowDir": row, "ImageColumnDir": column})
    image = exported(result)["series_5"]
    found = apply_affine(image.affine, brightest(image.get_fdata()))
    np.testing.assert_allclose(found * TO_RAS, place, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
@pytest.mark.parametrize(
    ("meta", "ends"),
    [
        ({"RescaleSlope": "0.5", "RescaleIntercept": "-10"}, [-10, 40]),
        ({"RescaleSlope": "2", "GADGETRON_ScaleRatio": "0.5"}, [0, 200]),
        ({"GADGETRON_ScaleRatio": "100"}, [0, 1]),
    ],
)
def test_other_programs_rescaling_is_applied(tmp_path, meta, ends, dtype):
    values = exported(foreign(tmp_path / "out.h5", meta, dtype))["series_5"].get_fdata()
    assert [values.min(), values.max()] == ends


@pytest.mark.parametrize(
    "meta", [{"RescaleSlope": "steep"}, {"RescaleSlope": "0"}, {"ImageRowDir": [1, 0]}], ids=str
)
def test_an_unusable_attribute_is_named(tmp_path, meta):
    done = call("export", foreign(tmp_path / "out.h5", meta), "-o", tmp_path / "nifti")
    assert done.returncode == 1 and next(iter(meta)) in done.stderr


@pytest.mark.parametrize(
    ("version", "vendor", "warning"),
    [
        ("1.0.0", "SIEMENS", "Siemens result is reversed"),
        ("1.0.0", None, "may be reversed"),
        ("1.0.0", "GE", None),
        ("1.1.0", "SIEMENS", None),
    ],
)
def test_a_siemens_result_of_the_first_release_is_called_reversed(
    tmp_path, version, vendor, warning
):
    scan = simulated()
    xml = scan.xml.replace(b"exact-grappa simulator", vendor.encode()) if vendor else b""
    result = tmp_path / "out.h5"
    with result_writer(result, xml) as append:
        for (image,) in scan.offline().series.values():
            image.meta["ExactGrappa_Version"] = version
            append(image)
    page = tmp_path / "page.html"
    for text in (
        call("export", result, "-o", tmp_path / "nifti").stderr,
        call("report", result, "-o", page).stderr,
        page.read_text(),
    ):
        if warning:
            assert warning in text
        else:
            assert "reversed" not in text


def test_refusals_write_nothing(tmp_path):
    raw, result = written(small_scan(), tmp_path / "raw.h5"), tmp_path / "out.h5"
    call("replay", raw, "-o", result)
    folder = tmp_path / "nifti"
    folder.mkdir()
    (folder / "noise.nii.gz").write_text("precious")
    assert call("export", result, "-o", folder).returncode == 2
    assert call("export", result, "-o", raw, "--force").returncode == 2
    assert "replay" in call("export", raw, "-o", folder, "--force").stderr
    assert names_in(folder) == ["noise.nii.gz"]
    assert call("export", result, "-o", folder, "--force").returncode == 0
    assert nibabel.load(folder / "noise.nii.gz").shape == (16, 16, 8)
