"""The table's offset moves the grid of `export`, and with it that of `stats` and `coil`."""

import nibabel
import numpy as np
import pytest

import exact_grappa
from tests.support.commands import call
from tests.support.exports import CENTRE, TO_RAS, export, placed_result

TABLE = {"measurementInformation": {"relativeTablePosition": {"x": 3, "y": -5, "z": -40}}}
FULL = {"matrix": (24, 24, 1), "pattern": "full", "noise_lines": 16}


@pytest.mark.parametrize("protocol", [FULL, {}], ids=["2D", "3D"])
@pytest.mark.parametrize("file_format", ["nifti", "complex"])
def test_the_offset_is_added_to_the_position(tmp_path, protocol, file_format):
    result = placed_result(tmp_path, "--set", "image=complex", protocol=protocol, sections=TABLE)
    export(result, tmp_path, "--format", file_format)
    image = nibabel.load(tmp_path / "image.nii.gz")
    for affine in (image.get_sform(), image.get_qform()):
        centre = nibabel.affines.apply_affine(affine, np.array(image.shape[:3]) // 2)
        np.testing.assert_allclose(centre * TO_RAS, np.add(CENTRE, [3, -5, -40]), atol=1e-3)


@pytest.mark.parametrize("command", ["stats", "coil"])
def test_a_mask_must_lie_on_the_moved_grid(tmp_path, command):
    result = placed_result(tmp_path, protocol=FULL, sections=TABLE)
    export(result, tmp_path)
    image = nibabel.load(tmp_path / "image.nii.gz")
    arguments = {
        "stats": (result, "-o", tmp_path / "table.csv"),
        "coil": (result.with_suffix(".raw"), "-o", tmp_path / "coil", "--patterns", "2"),
    }[command]

    def run(shift):
        affine = image.affine.copy()
        affine[:3, 3] += shift
        nibabel.Nifti1Image(np.ones(image.shape), affine).to_filename(tmp_path / "mask.nii")
        return call(command, *arguments, "--roi", tmp_path / "mask.nii")

    assert "draw the mask" in run(TO_RAS * [-3, 5, 40]).stderr
    assert run(0).returncode == 0


def test_python_gives_the_affine_of_export_and_the_position_of_the_scan(tmp_path):
    result = placed_result(tmp_path, sections=TABLE)
    export(result, tmp_path)
    exported = np.diag([*TO_RAS, 1]) @ nibabel.load(tmp_path / "image.nii.gz").affine
    for read in (exact_grappa.read_result(result), exact_grappa.replay(result.with_suffix(".raw"))):
        (geometry,) = read.geometry
        np.testing.assert_allclose(geometry["affine"], exported, atol=1e-4)
        np.testing.assert_array_equal(geometry["position"], CENTRE)
        np.testing.assert_array_equal(geometry["table_offset"], [3, -5, -40])
