"""Files that release 1.1.0 stored still open, and give what that release gave for them.

Never make these files again with later code. Release 1.1.0 wrote each of them, from a simulated 2D
scan with 4 coils and seed 0. A file named `*_expected.npz` holds that release's own answers. Two
HDF5 files are mostly empty chunks, so they were gzipped afterwards.

`result_1_1.h5.gz`
    `replay` of `simulate --matrix 16x16x1 --pattern 2x1 --calibration 10x1 --noise-lines 0`. The
    missing noise lines cause a warning. The expected values are those of `read_result`.
`model_1_1_multiband.npz`
    `save_model` of `fit(**read_scan(scan)[1], kernel=(3, 3))`, for `simulate --matrix 16x16x1
    --pattern full --calibration 16x1 --slices 2 --multiband 2 --noise-lines 4`.
`model_1_1_epi.npz`
    `save_model` of `fit(**read_scan(scan)[0], kernel=(3, 3), filter="tukey:0.5",
    partial_fourier="homodyne")`, for `simulate --matrix 16x24x1 --pattern 2x1 --calibration 12x1
    --epi --partial-fourier 6/8 --noise-lines 4`. Ramp sampling gives it a noise correlation.
    For both models, the expected values are the volume's k-space, and what `apply`, `noise_maps`
    and `voxel_correlation` gave for the loaded model.
`noise_1_1/` and `noise_1_1_scan.h5.gz`
    A scan like the first, but with two noise lines, was divided by `split_noise` of
    tests/support/online.py. The folder is what `serve --noise-dir` kept when it was sent the noise.
    The expected values are what a restarted server answered to the scan, which names that noise.
"""

import gzip
import shutil
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

import exact_grappa
from exact_grappa.formats.noise_store import NoiseStore
from tests.support.commands import call
from tests.support.running import assert_close, run

HERE = Path(__file__).parent
TOLERANCE = 1e-4
"""Relative to the peak of the expected array."""


def expected_for(name):
    with np.load(HERE / f"{name}_expected.npz") as arrays:
        return dict(arrays)


def unzipped(name, folder):
    path = folder / name
    path.write_bytes(gzip.decompress((HERE / f"{name}.gz").read_bytes()))
    return path


def test_result_file_keeps_its_arrays_and_its_warning(tmp_path):
    result = exact_grappa.read_result(unzipped("result_1_1.h5", tmp_path))
    expected = expected_for("result_1_1")
    for name in ("image", "gfactor", "noise"):
        assert_close(getattr(result, name), expected[name], TOLERANCE)
    assert_close(result.geometry[0]["affine"], expected["affine"], TOLERANCE)
    assert result.warnings and result.warnings == expected["warnings"].tolist()
    assert result.attributes[0]["Version"] == "1.1.0"


def test_result_file_can_be_reported_and_exported(tmp_path):
    path = unzipped("result_1_1.h5", tmp_path)
    assert call("report", path, "-o", tmp_path / "page.html").returncode == 0
    (stored_warning,) = expected_for("result_1_1")["warnings"].tolist()
    assert stored_warning in (tmp_path / "page.html").read_text()
    assert call("export", path, "-o", tmp_path / "nifti").returncode == 0


@pytest.mark.parametrize("name", ["model_1_1_multiband", "model_1_1_epi"])
def test_model_file_gives_the_same_image_and_maps(name):
    model = exact_grappa.load_model(HERE / f"{name}.npz")
    expected = expected_for(name)
    assert_close(exact_grappa.apply(model, expected["kspace"]), expected["image"], TOLERANCE)
    maps = exact_grappa.noise_maps(model)
    assert_close(maps.gfactor, expected["gfactor"], TOLERANCE)
    assert_close(maps.noise, expected["noise"], TOLERANCE)
    correlation, _ = exact_grappa.voxel_correlation(model, (0, 8, 8), expected["kspace"])
    assert_close(correlation, expected["voxel_correlation"], TOLERANCE)


def test_a_scan_finds_its_measurement_in_the_noise_folder(tmp_path):
    # A store writes in its folder, and even a look-up changes a file's time of access.
    folder = shutil.copytree(HERE / "noise_1_1", tmp_path / "noise")
    with ismrmrd.Dataset(str(unzipped("noise_1_1_scan.h5", tmp_path))) as scan:
        xml = scan.read_xml_header()
        lines = [scan.read_acquisition(index) for index in range(scan.number_of_acquisitions())]
    assert not any(line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT) for line in lines)

    output = run(xml, lines, context={"noise_store": NoiseStore(folder)})

    expected = expected_for("noise_1_1")
    assert output.attribute("NoiseSource") == "separate"
    assert_close(output.noise, expected["noise"][0], TOLERANCE)
    assert_close(output.gfactor, expected["gfactor"][0], TOLERANCE)
    assert_close(output.image, expected["image"][0], TOLERANCE)
