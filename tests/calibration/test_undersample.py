"""The settings `undersample` and `acs`, against scans that were acquired that way."""

import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd.header import parse_header
from tests.support.commands import call
from tests.support.scans import (
    ONLY,
    STEP_Y,
    assert_same,
    changed,
    make_2d,
    make_scan,
    noted,
    position,
)

FULL = {"steps": (1, 1), "acs": (0, 0)}


def partial_fourier(scan):
    scan.lines = [line for line in scan.lines if position(line)[1] >= 3]
    scan.limits[STEP_Y] = (3, *scan.limits[STEP_Y][1:])


def shutter(scan):
    centre = np.array(scan.encoded[:2]) // 2
    scan.lines = [line for line in scan.lines if np.hypot(*(position(line) / centre - 1)) <= 1]


@pytest.mark.parametrize(
    ("shape", "steps", "shift", "pattern", "cut"),
    [
        ((12, 14, 16), (2, 2), 0, "2x2", None),
        ((11, 15, 16), (3, 1), 1, "caipi:1x3", None),
        ((1, 24, 16), (1, 3), 0, "3", None),
        ((12, 18, 16), (2, 2), 0, "2x2", partial_fourier),
        ((1, 24, 16), (1, 2), 0, "2x1", partial_fourier),
        ((20, 22, 8), (1, 2), 0, "2x1", shutter),
    ],
)
def test_it_equals_the_scan_acquired_that_way(shape, steps, shift, pattern, cut):
    full, acquired = make_scan(shape, **FULL), make_scan(shape, steps, (7, 10), shift=shift)
    for scan in (full, acquired) if cut else ():
        cut(scan)
    output, expected = full.run(undersample=pattern, acs="10x7"), acquired.run()
    assert_same(output, expected)
    for name in ("EffectiveAcceleration", "Calibration", "Support"):
        assert output.attribute(name) == expected.attribute(name)
    assert output.attribute("Undersample") == pattern
    assert output.attribute("UndersampleAcs") == "10x7"


def test_every_slice_and_repetition_keeps_its_own_acs():
    full, acquired = make_2d(**FULL), make_2d()
    for scan, options in ((full, FULL), (acquired, {})):
        scan.lines = [
            changed(line, repetition=number // 2, slice=number % 2)
            for number in range(4)
            for line in make_2d(seed=number, **options).lines
        ]
    output, expected = full.run(undersample="2x1", acs=9), acquired.run()
    for series in (1, 20, 400):
        assert len(output.series[series]) == 4
        np.testing.assert_allclose(output.volumes(series), expected.volumes(series), rtol=1e-3)


def test_the_kept_acs_replaces_a_separate_one():
    full = make_2d(**FULL)
    full.mode = "separate"
    other = make_2d(seed=1, shift=1, **FULL).lines[6:18]
    full.lines = [changed(line, line.data[::-1], flags=ONLY) for line in other] + full.lines
    assert_same(full.run(undersample="2x1", acs=9), make_2d().run())


def test_without_a_prescan_the_noise_comes_from_all_lines():
    full = make_2d((1, 48, 32), **FULL)
    thinned, whole = (
        next(
            ScanPath(Context(parse_header(full.xml()), {"undersample": name})).chosen_volumes(
                full.lines
            )
        )
        for name in ("2x1", "off")
    )
    assert thinned.volume.sampling.acceleration == 48 / 36
    np.testing.assert_array_equal(thinned.noise.covariance, whole.noise.covariance)


def test_an_accelerated_scan_is_refused():
    with pytest.raises(ExactGrappaError, match=r"undersample needs a fully sampled scan.* 16 of"):
        make_2d().run(undersample="3x1")


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ({"undersample": "2x2", "acs": 9}, "undersample=2x2 acts as 2x1"),
        ({"undersample": "2x1"}, "drops no line"),
        ({"acs": 9}, "acs has no effect"),
    ],
)
def test_what_has_no_effect_is_pointed_out(settings, warning):
    assert noted(make_2d(**FULL).run(**settings), warning)


def test_inspect_and_verify_see_the_pattern(tmp_path):
    path = make_2d(**FULL).write(tmp_path / "full.h5")
    settings = "--set", "undersample=2x1", "--set", "acs=9"
    assert '"2x1"' in call("inspect", path, "--json", *settings).stdout
    verified = call("verify", path, "--replicas", 50, *settings)
    assert verified.returncode == 0
    assert "effective acceleration 1.50" in verified.stdout


def test_a_bad_pattern_is_wrong_usage_before_any_data_is_read(tmp_path):
    done = call("replay", tmp_path / "absent.h5", "-o", tmp_path / "o.h5", "--set", "undersample=x")
    assert done.returncode == 2
    assert "caipi" in done.stderr
