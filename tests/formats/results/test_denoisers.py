"""`export --format`: each denoiser's scaling, against the spread of simulated repetitions."""

from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
from scipy.io import loadmat
from scipy.io.matlab import matfile_version

from exact_grappa.formats.results import matlab
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.commands import call, names_in, result_of, small_scan, volumes

SERIES = Simulation(
    (24, 20, 1), 6, "2x1", (12, 1), repetitions=40, slices=3, interleaved=True, separate=True
)
COMPLEX = "--set", "image=complex"


def result_for(folder, scan, *options):
    return result_of(folder / "result.h5", scan.header(), scan.acquisitions(), *options)


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    return result_for(tmp_path_factory.mktemp("series"), SERIES, *COMPLEX)


def export(result, folder, name):
    done = call("export", result, "-o", folder, "--format", name)
    assert done.returncode == 0, done.stderr
    return done


def assert_spread(measured, stated):
    """Compare standard deviations where the stated one is low, and where it is high."""
    low, high = np.quantile(stated, [1 / 3, 2 / 3])
    assert stated[stated > high].mean() > 1.05 * stated[stated < low].mean()
    for voxels in (stated < low, stated > high):
        assert np.sqrt(np.mean((measured / stated)[voxels] ** 2)) == pytest.approx(1, abs=0.04)


def assert_in_spatial_order(images):
    """Compare (x, y, z, volume) with the truth of the slices, from the lowest."""
    truth = SERIES.truth()[0, np.argsort(SERIES.heights), 0].T
    errors = np.linalg.norm(abs(images.mean(axis=3)) - truth, axis=(0, 1))
    assert (errors < 0.15 * np.linalg.norm(truth, axis=(0, 1))).all()


def test_complex_has_the_spread_of_one_part_and_of_both(series, tmp_path):
    assert export(series, tmp_path, "complex").stderr == ""
    files = [nibabel.load(tmp_path / f"{name}.nii.gz") for name in ("image", "noise", "noise_in")]
    images, one_part, both = (np.asarray(file.dataobj) for file in files)
    assert (images.dtype, images.shape, both.shape) == (np.complex64, (24, 20, 3, 40), (24, 20, 3))
    assert_in_spatial_order(images)
    assert_spread(images.real.std(axis=3, ddof=1), one_part)
    assert_spread(images.std(axis=3, ddof=1), both)
    np.testing.assert_array_equal(files[0].affine, files[2].affine)


def test_nordics_noise_volume_gives_the_level_of_the_flattened_images(series, tmp_path):
    export(series, tmp_path, "nordic")
    stored = loadmat(tmp_path / "nordic.mat")
    assert stored["KSP"].shape == (24, 20, 3, 42)
    np.testing.assert_array_equal(stored["KSP_processed"], np.zeros((1, 3)))
    images, noise, divisor = np.split(stored["KSP"], [-2, -1], axis=3)
    assert_in_spatial_order(images)
    level = (noise / divisor).real.std()
    assert_spread(images.imag.std(axis=3, ddof=1), level * divisor[..., 0].real)


def test_a_large_matlab_file_has_the_same_arrays(series, tmp_path, monkeypatch):
    export(series, tmp_path / "small", "nordic")
    monkeypatch.setattr(matlab, "_VERSION_5_BYTES", 1000)
    export(series, tmp_path, "nordic")
    assert matfile_version(tmp_path / "nordic.mat") == (2, 0)
    with h5py.File(tmp_path / "nordic.mat") as file:
        kinds = [file[name].attrs["MATLAB_class"] for name in ("KSP", "KSP_processed")]
        stored = file["KSP"][:].T
    assert kinds == [b"single", b"double"]
    small = loadmat(tmp_path / "small/nordic.mat")["KSP"]
    np.testing.assert_array_equal(stored["real"] + 1j * stored["imag"], small)


def snraware_set(folder):
    real, imaginary, gmap, scale = (
        np.load(folder / f"{name}.npy") for name in ("input_real", "input_imag", "gmap", "scale")
    )
    return real + 1j * imaginary, gmap, scale


def test_snraware_gets_unit_noise_times_g_for_each_slice(series, tmp_path):
    export(series, tmp_path, "snraware")
    sets = [snraware_set(tmp_path / f"slice_{n:03}") for n in range(3)]
    images, gmap, scale = (np.stack(arrays, axis=2) for arrays in zip(*sets, strict=True))
    assert_in_spatial_order(images / scale)
    assert_spread(images.real.std(axis=3, ddof=1), gmap[..., 0])
    np.testing.assert_allclose(gmap[..., 0], volumes(series)[20][[0, 2, 1], 0].T, rtol=1e-5)


def test_snrawares_frames_are_the_partitions_of_a_volume(tmp_path):
    result = result_for(tmp_path, small_scan(matrix=(12, 16, 8)), *COMPLEX)
    export(result, tmp_path, "snraware")
    images, _, scale = snraware_set(tmp_path)
    np.testing.assert_allclose(images / scale, volumes(result)[1][0].T, rtol=1e-5)


def test_a_volume_with_other_noise_is_named_or_gets_its_own_map(tmp_path):
    embedded = replace(SERIES, slices=1, separate=False, repetitions=3)
    result = result_for(tmp_path, embedded, *COMPLEX)
    noise = volumes(result)[400][:, 0].T
    assert "1 of the 3 differs" in export(result, tmp_path, "complex").stderr
    np.testing.assert_array_equal(nibabel.load(tmp_path / "noise.nii.gz").dataobj, noise[..., 2:])
    assert export(result, tmp_path, "snraware").stderr == ""
    _, gmap, scale = snraware_set(tmp_path)
    np.testing.assert_array_equal(scale[..., 0], scale[..., 2])
    np.testing.assert_allclose(gmap / scale, noise, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "remedy"),
    [
        ("complex", (), "image=complex"),
        ("nordic", (*COMPLEX, "--set", "maps=gfactor"), "maps=gfactor,noise"),
        ("snraware", (*COMPLEX, "--set", "maps=noise"), "maps=gfactor,noise"),
    ],
)
def test_what_the_result_lacks_is_named(tmp_path, name, options, remedy):
    result = result_for(tmp_path, replace(SERIES, repetitions=1, slices=1), *options)
    done = call("export", result, "-o", tmp_path / "out", "--format", name)
    assert done.returncode == 1 and remedy in done.stderr
    assert "out" not in names_in(tmp_path)
