"""The command `coil`: its files, its mask, and what it refuses."""

import csv
from dataclasses import replace

import matplotlib.image
import nibabel
import numpy as np
import pytest

from exact_grappa.tools.simulate.protocol import Multiband
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.browser import chromium
from tests.support.commands import call, names_in, written
from tests.support.running import shared
from tests.support.scans import make_scan, tag

SLICE = Simulation((32, 40, 1), coils=6, pattern="full", noise_lines=8)
FILES = ["coil.csv", "coil.html", "coil.png"]


def table(scan, folder, *options):
    done = call("coil", scan, "-o", folder, *options)
    assert done.returncode == 0, done.stderr
    assert names_in(folder) == FILES
    with (folder / "coil.csv").open() as file:
        return {(row["method"], row["pattern"]): row for row in csv.DictReader(file)}, done


def refused(folder, status, *arguments):
    done = call("coil", *arguments, "-o", folder / "out")
    assert done.returncode == status and not (folder / "out").exists()
    return done.stderr


def test_the_page_shows_the_scans_text_as_text_and_no_patient(tmp_path):
    scan = make_scan((1, 40, 32), (1, 1), (0, 0), coils=3)
    names = ["&lt;b&gt;H1&lt;/b&gt;", "$\\frac$", "=1+1"]
    scan.system = "".join(tag("coilLabel", tag("coilName", name)) for name in names)
    scan.tail = tag("subjectInformation", tag("patientName", "Roe^Jane"))
    out = tmp_path / "out"
    rows, done = table(scan.write(tmp_path / "Roe.h5"), out, "--patterns", "2, 2X2,2")

    assert list(rows) == [("sense", "2"), ("sense", "2x2"), ("grappa", "2"), ("grappa", "2x2")]
    for method in ("sense", "grappa"):
        good, bad = rows[method, "2"], rows[method, "2x2"]
        assert 1 <= float(good["g_mean"]) <= float(good["g_95"]) <= float(good["g_max"])
        assert bool(good["response_mean"]) == (method == "grappa")
        assert bad["g_mean"] == "" and bad["remark"].startswith("cannot unfold")
    assert done.stdout.count("cannot unfold") == 2
    assert not any(b"Roe^" in (out / name).read_bytes() for name in FILES)
    assert "Roe.h5" not in (out / "coil.html").read_text()
    assert matplotlib.image.imread(out / "coil.png").shape[1] == 2160

    with chromium(tmp_path / "browser") as browser:
        browser.open(out / "coil.html")
        browser.ask("Runtime.evaluate", expression="document.images[0].decode()", awaitPromise=True)
        assert browser.value("document.images[0].naturalWidth") == 2160
        assert "<b>H1</b>" in browser.value("document.querySelector('#channels').innerText")
        mean = f"{float(rows['sense', '2']['g_mean']):.2f}"
        assert mean in browser.value("document.querySelector('#figures').innerText")


def test_a_mask_on_the_grid_of_export_only_chooses_the_voxels(tmp_path):
    scan = written(replace(SLICE, slices=3, interleaved=True, repetitions=2), tmp_path / "scan.h5")
    result = tmp_path / "result.h5"
    assert call("replay", scan, "-o", result, "--set", "undersample=3").returncode == 0
    assert call("export", result, "-o", tmp_path).returncode == 0
    exported = nibabel.load(tmp_path / "gfactor.nii.gz")
    marked = np.zeros(exported.shape[:3], np.uint8)
    marked[10:15, 17:21, 2] = 1  # No two of these voxels fold together.
    marked[0, 0, 2] = 2  # Air.
    nibabel.save(nibabel.Nifti1Image(marked, exported.affine), roi := tmp_path / "roi.nii")

    rows, done = table(scan, tmp_path / "roi", "--patterns", "3", "--roi", roi)
    g = exported.get_fdata()[..., 0][marked == 1]
    assert float(rows["grappa", "3"]["g_mean"]) == pytest.approx(g.mean(), rel=1e-4)
    assert float(rows["sense", "3"]["g_mean"]) > 1.2
    assert rows["sense", "3"]["covers"] == "the ROI in 1 of 3 slices"
    assert "1 of the mask's 21 voxels" in done.stderr and "only the first" in done.stderr

    nibabel.save(nibabel.Nifti1Image(marked[1:], exported.affine), roi)
    error = refused(tmp_path, 1, scan, "--roi", roi)
    assert "31 x 40 x 3" in error and "32 x 40 x 3" in error
    nibabel.save(nibabel.Nifti1Image(marked // 2, exported.affine), roi)
    assert "no voxel of the object" in refused(tmp_path, 1, scan, "--roi", roi)


@pytest.mark.parametrize(
    "changes",
    [
        {"pattern": "2", "calibration": (12, 1)},
        {"pattern": "2", "calibration": (0, 0)},
        {"pattern": "2", "calibration": (0, 0), "slices": 2},
        {"matrix": (8, 16, 8), "pattern": "2x2", "calibration": (8, 6)},
        {"slices": 2, "multiband": Multiband()},
    ],
)
def test_a_scan_that_is_not_fully_sampled_is_refused(tmp_path, changes):
    error = refused(tmp_path, 1, written(replace(SLICE, **changes), tmp_path / "scan.h5"))
    assert "needs a fully sampled scan" in error and "without acceleration" in error


def test_a_scan_of_noise_is_refused(tmp_path):
    scan = make_scan((1, 40, 32), (1, 1), (0, 0), signal=0).write(tmp_path / "scan.h5")
    assert "scan a phantom" in refused(tmp_path, 1, scan)


@pytest.mark.parametrize(
    ("option", "value", "cause"),
    [
        ("--patterns", "2,random:3", "'random:3'"),
        ("--patterns", "2,,3", "valid"),
        ("--patterns", "0", "valid"),
        ("--patterns", ",".join(map(str, range(1, 30))), "up to 24"),
        ("--set", "undersample=2", "--patterns"),
        ("--set", "combine=sos", "leave out"),
    ],
)
def test_wrong_usage(tmp_path, option, value, cause):
    assert cause in refused(tmp_path, 2, written(SLICE, tmp_path / "scan.h5"), option, value)


def test_an_output_is_replaced_only_by_force_and_an_input_never(tmp_path):
    scan, out = written(SLICE, tmp_path / "scan.h5"), tmp_path / "out"
    out.mkdir()
    old = written(SLICE, out / "coil.png")
    before = old.read_bytes()
    assert "--force" in call("coil", scan, "-o", out).stderr
    assert "is an input" in call("coil", scan, "-o", out, "--force", "--noise", old).stderr
    assert "is a file" in call("coil", scan, "-o", old, "--force").stderr
    assert names_in(out) == ["coil.png"] and old.read_bytes() == before
    rows, _ = table(scan, out, "--force", "--patterns", "2", "--noise", scan)
    assert old.read_bytes().startswith(b"\x89PNG")
    assert rows["sense", "2"]["noise_source"] == "separate"


def test_eight_real_coils_cannot_unfold_nine_voxels(tmp_path):
    rows, _ = table(shared("data/brain_kykz.cfl"), tmp_path, "--patterns", "2x2,3x3")
    assert 1 < float(rows["sense", "2x2"]["g_mean"]) < 1.2
    assert rows["sense", "3x3"]["g_mean"] == rows["grappa", "3x3"]["g_mean"] == ""
