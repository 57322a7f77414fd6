"""`stats`, against figures computed from the files of `export`."""

import csv
import json
import shutil

import nibabel
import numpy as np
import pytest

import exact_grappa
from tests.support.commands import call, names_in, small_scan, written
from tests.support.running import ROOT

ALL_MAPS = "--set", "maps=gfactor,noise,snr,response"


def replayed(folder, name, *options, **protocol):
    raw = written(small_scan(**protocol), folder / f"{name}.raw")
    result = folder / f"{name}.h5"
    assert call("replay", raw, "-o", result, *options).returncode == 0
    return result


@pytest.fixture(scope="module", params=["3D", "2D slices"])
def exported(request, tmp_path_factory):
    """Give a result of two repetitions, and its NIfTI files by name."""
    folder = tmp_path_factory.mktemp("stats")
    slices = {"matrix": (16, 24, 1), "slices": 3, "pattern": "2x1", "calibration": (12, 1)}
    protocol = {} if request.param == "3D" else slices
    result = replayed(folder, "result", *ALL_MAPS, repetitions=2, **protocol)
    assert call("export", result, "-o", folder).returncode == 0
    return result, {path.name[:-7]: nibabel.load(path) for path in folder.glob("*.nii.gz")}


def table(folder, *arguments):
    done = call("stats", *arguments, "-o", folder / "table.json", "--force")
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "table.json").read_text())


def mask_file(folder, values, affine):
    nibabel.Nifti1Image(values, affine).to_filename(path := folder / "mask.nii.gz")
    return path


def assert_figures(row, files, where):
    values = {name: file.get_fdata()[..., row["repetition"]][where] for name, file in files.items()}
    expected = {
        "voxels": where.sum(),
        "g_mean": values["gfactor"].mean(),
        "g_95": np.percentile(values["gfactor"], 95),
        "g_max": values["gfactor"].max(),
        "noise_median": np.median(values["noise"]),
        "snr_mean": values["snr"].mean(),
        "response_mean": values["response"].mean(),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-5)


def test_each_volume_in_the_object(exported, tmp_path):
    result, files = exported
    rows = table(tmp_path, result, result)
    assert [(row["file"], row["repetition"]) for row in rows] == [
        (str(result), r) for r in (0, 1)
    ] * 2
    for row in rows:
        image, noise = (
            files[name].get_fdata()[..., row["repetition"]] for name in ("image", "noise")
        )
        assert_figures(row, files, (image > 0.1 * np.percentile(image, 99)) & (image > 3 * noise))
        assert row["object_response"] == pytest.approx(row["response_mean"], abs=0.03)


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_a_row_for_each_label(exported, tmp_path, dtype):
    result, files = exported
    labels = np.zeros(files["image"].shape[:3], dtype)
    labels[2:7, 5:9, 1:], labels[9:, 10:12, :2] = 7, 2
    rows = table(tmp_path, result, "--roi", mask_file(tmp_path, labels, files["image"].affine))
    assert [row["label"] for row in rows] == [2, 7, 2, 7]
    for row in rows:
        assert_figures(row, files, labels == row["label"])


def test_a_mask_of_fractions_is_one_region(exported, tmp_path):
    result, files = exported
    weights = np.full(files["image"].shape[:3], np.nan, np.float32)
    weights[4:9], weights[9], weights[10] = 0.4, 1, 0
    rows = table(tmp_path, result, "--roi", mask_file(tmp_path, weights, files["image"].affine))
    assert [row["label"] for row in rows] == [None, None]
    assert_figures(rows[0], files, weights > 0)


@pytest.mark.parametrize("change", ["matrix", "moved", "flipped"])
def test_a_mask_on_another_grid_is_refused_with_both_grids(exported, tmp_path, change):
    result, files = exported
    shape, affine = list(files["image"].shape[:3]), files["image"].affine.copy()
    shape[0] += change == "matrix"
    affine[0, 3] += change == "moved"
    affine[:, 1] *= -1 if change == "flipped" else 1
    mask = mask_file(tmp_path, np.ones(shape, np.uint8), affine)
    done = call("stats", result, "--roi", mask, "-o", tmp_path / "table.csv")
    assert done.returncode == 1
    for sizes, matrix in ((shape, affine), (files["image"].shape[:3], files["image"].affine)):
        assert " x ".join(map(str, sizes)) in done.stderr
        assert str((matrix[:3].round(3) + 0.0).tolist()) in done.stderr
    assert names_in(tmp_path) == ["mask.nii.gz"]


def test_masks_that_cannot_be_used(exported, tmp_path):
    result, files = exported
    shape, affine = files["image"].shape[:3], files["image"].affine

    def error(mask):
        done = call("stats", result, "--roi", mask, "-o", tmp_path / "table.csv")
        assert done.returncode == 1
        return done.stderr

    assert "marks no voxel" in error(mask_file(tmp_path, np.zeros(shape, np.uint8), affine))
    assert "one volume" in error(mask_file(tmp_path, np.ones((*shape, 2), np.uint8), affine))
    mask = mask_file(tmp_path, np.random.default_rng(0).random(shape), affine)
    mask.write_bytes(mask.read_bytes()[:2000])
    assert "not a readable NIfTI file" in error(mask)
    assert "not a readable NIfTI file" in error(result)


def test_the_default_maps_give_the_snr_and_the_recorded_response(tmp_path):
    plain, whole = replayed(tmp_path, "plain"), replayed(tmp_path, "whole", *ALL_MAPS)
    first, second = table(tmp_path, plain, whole)
    assert first["snr_mean"] == pytest.approx(second["snr_mean"], rel=1e-5)
    recorded = float(exact_grappa.read_result(plain).attributes[0]["MeanResponse"])
    assert first["response_mean"] == first["object_response"] == recorded


def test_a_result_of_the_first_release_has_no_response(tmp_path):
    done = call("stats", ROOT / "tests/released/result_1.h5", "-o", tmp_path / "table.csv")
    assert "maps=gfactor,noise,response" in done.stderr
    row = next(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert float(row["g_mean"]) > 0.5
    assert row["response_mean"] == row["object_response"] == ""


def test_no_file_name_becomes_a_formula(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, names = (
        replayed(tmp_path, "result"),
        ["=1+1", "@SUM(1)", "+a", "a;=b", 'a",\n=b', "\t=c"],
    )
    for name in names:
        shutil.copy(result, name)
    assert call("stats", *names, "-o", "table.csv").returncode == 0
    lines = (tmp_path / "table.csv").read_text().splitlines()
    assert [row["file"] for row in csv.DictReader(lines)] == [
        *("'=1+1", "'@SUM(1)", "'+a", "a;'=b", 'a",\\n=b', "\\t=c")
    ]


def test_one_bad_input_leaves_no_table_and_is_named(tmp_path):
    result = replayed(tmp_path, "result")
    done = call("stats", result, tmp_path / "result.raw", "-o", tmp_path / "table.csv")
    assert (done.returncode, "result.raw' is a raw scan" in done.stderr) == (1, True)
    assert call("stats", result, "-o", tmp_path / "table.txt").returncode == 2
    assert names_in(tmp_path) == ["result.h5", "result.raw"]
