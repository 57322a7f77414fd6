"""`exact-grappa inspect`."""

import json

import numpy as np
import pytest

from exact_grappa.calibration.fit.prepared_acs import PreparedAcs
from exact_grappa.core.kspace.pattern_recognition import pattern_name
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support import forms
from tests.support.commands import call
from tests.support.running import shared
from tests.support.scans import ONLY, changed, make_2d, make_scan, tag


def inspected(scan, folder, *options):
    """Return the exit status, the JSON and the text."""
    (path := folder / "scan.mrd").write_bytes(scan.stream())
    as_json, as_text = call("inspect", path, "--json", *options), call("inspect", path, *options)
    found = json.loads(as_json.stdout)
    assert as_json.returncode == as_text.returncode == (0 if found["ok"] else 1)
    assert as_text.stderr == "".join(f"error: {problem}\n" for problem in found["problems"])
    return found, " ".join(as_text.stdout.split())


def test_what_was_understood_without_fitting(tmp_path, monkeypatch):
    monkeypatch.setattr(PreparedAcs, "weights", None)
    scan = forms.applied(make_scan(shift=1), ["oversampling"])
    later = [changed(a, flags=0) for a in scan.lines if not a.flags & ONLY]
    count = len(scan.lines)
    scan.lines += [changed(a, repetition=r) for r in (1, 2) for a in later]
    found, text = inspected(forms.applied(scan, ["waveforms"]), tmp_path)
    assert found.pop("labels")["counters"]["repetition"] == "handled"
    assert found | {"forms": None} == {
        "ok": True,
        "encoded_matrix": [32, 14, 12],
        "recon_matrix": [16, 14, 12],
        "coils": 4,
        "noise_lines": len(scan.noise),
        "volumes": 3,
        "counters": {"repetition": 3, "slice": 1, "contrast": 1, "phase": 1, "set": 1},
        "set_aside": {"waveform": 1},
        "forms": None,
        "notes": ["set aside as not image data: 1 waveform"],
        "warnings": [],
        "problems": [],
    }
    first, others = found["forms"]
    assert (first["volumes"], first["acquired_lines"]) == (1, count)
    assert first["effective_acceleration"] == 168 / count
    assert (others["volumes"], others["effective_acceleration"]) == (2, 4)
    for part in [
        "32 x 14 x 12 encoded, 16 x 14 x 12 reconstructed",
        "coils 4",
        "set aside 1 waveform",
        "volumes 3 (3 repetitions)",
        "pattern 2x2, CAIPIRINHA shift 1",
        "effective acceleration 4.00 (42 of 168 lines)",
        "calibration embedded, 49 lines (7 x 7)",
        f"noise the scan's prescan, {8 * len(scan.noise)} samples",
        "can be reconstructed",
    ]:
        assert part in text


def test_it_agrees_with_the_reconstruction(tmp_path):
    forms.shutter(scan := make_scan((22, 24, 16)))
    scan.lines, scan.noise = [changed(line, flags=0) for line in scan.lines], []
    (found, text), output = inspected(scan, tmp_path), scan.run()
    (form,) = found["forms"]
    assert form["effective_acceleration"] == pytest.approx(
        float(output.attribute("EffectiveAcceleration"))
    )
    assert form["kernel"] == output.attribute("Kernel")
    assert (form["support"], form["calibration"], form["noise_source"]) == (
        "ellipse",
        "centre",
        output.attribute("NoiseSource"),
    )
    assert "warning: no noise measurement" in text


@pytest.mark.parametrize(
    ("setting", "source", "words"),
    [("auto", "background", "planes that hold no object"), ("mad", "mad", "wavelet MAD")],
)
def test_an_estimate_from_the_data_is_named(tmp_path, setting, source, words):
    (scan := make_2d((1, 48, 32))).noise = []
    found, text = inspected(scan, tmp_path, "--set", f"noise_source={setting}")
    assert found["forms"][0]["noise_source"] == source
    assert f"noise estimated from the data ({words})" in text


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda scan: setattr(scan, "trajectory", "spiral"), [], "only Cartesian"),
        (lambda scan: scan.lines[3].data.fill(np.nan), [], "NaN"),
        (lambda scan: scan.lines.clear(), [], "--noise"),
        (lambda scan: setattr(scan, "lines", make_2d(acs=(0, 0)).lines), [], "no calibration"),
        (lambda scan: None, ["--set", "kernel=3x15x1"], "does not fit"),
    ],
)
def test_a_problem_is_named_beside_what_was_understood(tmp_path, change, options, cause):
    change(scan := make_2d())
    found, text = inspected(scan, tmp_path, *options)
    (problem,) = found["problems"]
    assert cause in problem
    assert (found["encoded_matrix"], found["noise_lines"]) == ([16, 24, 1], len(scan.noise))
    assert "16 x 24 x 1 encoded" in text
    assert "cannot be reconstructed" in text


def test_a_file_that_cannot_be_read_still_gives_json(tmp_path):
    ended = call("inspect", tmp_path / "absent.h5", "--json")
    assert ended.returncode == 1
    assert "No such file" in json.loads(ended.stdout)["problems"][0]


def test_a_wrong_setting_is_wrong_usage(tmp_path):
    assert call("inspect", tmp_path / "a.h5", "--set", "kernel=2").returncode == 2


def test_separate_noise(tmp_path):
    noise = make_2d().write(tmp_path / "noise.h5")
    found, _ = inspected(make_2d(), tmp_path, "--noise", noise)
    assert found["forms"][0]["noise_source"] == "separate"


def test_patient_details_stay_out(tmp_path):
    scan = make_2d()
    scan.tail = tag("subjectInformation", tag("patientName", "Secret"))
    assert "Secret" not in str(inspected(scan, tmp_path))


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("full", "fully sampled"),
        ("3x1", "3x1"),
        ("1x2", "1x2"),
        ("3x2", "3x2"),
        ("caipi:1x4:2", "1x4, CAIPIRINHA shift 2"),
        ("caipi:2x3:2", "2x3, CAIPIRINHA shift 2"),
        ("vd", "irregular"),
        ("random:4", "irregular"),
    ],
)
def test_pattern_names(pattern, name):
    mask = Simulation((4, 31, 24), pattern=pattern, calibration=(8, 8)).mask
    assert pattern_name(Sampling.plain(mask), np.zeros_like(mask)) == name


def test_a_real_scan():
    found = json.loads(call("inspect", shared("data/siemens_2d_r3.h5"), "--json").stdout)
    (form,) = found["forms"]
    assert (found["ok"], found["coils"]) == (True, 14)
    (warning,) = found["warnings"]
    assert "which the header names, is missing" in warning
    assert (form["matrix"], form["pattern"], form["support_lines"]) == ([192, 144, 1], "3x1", 106)
