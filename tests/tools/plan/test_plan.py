"""`plan`, against what `replay` and the simulator's noise-free truth give."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import exact_grappa
from exact_grappa.calibration.context import Context
from exact_grappa.core.kspace.patterns import parse_pattern, patterns_for
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.plan.plane_split import PlaneSplit
from exact_grappa.tools.plan.surveying import survey_scan
from exact_grappa.tools.plan.trials import Trials
from exact_grappa.tools.simulate.simulation import Simulation, complex_noise
from tests.support.commands import call, names_in, written
from tests.support.running import run

VOLUME = Simulation((24, 32, 24), coils=8, pattern="1x2", calibration=(16, 14), noise_lines=16)
SLICE = Simulation((64, 96, 1), coils=12, pattern="2x1", calibration=(24, 1), noise_lines=16)


def planned(folder, raw, *options):
    done = call("plan", raw, "--json", folder / "plan.json", "--force", *options)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "plan.json").read_text()), done


def replayed_g(scan, candidate):
    settings = {name: candidate[name] for name in ("kernel", "regularization")}
    output = run(scan.header(), scan.acquisitions(), **settings)
    g = output.gfactor[output.image > np.percentile(output.image, 99) / 10]
    return pytest.approx((g.mean(), np.percentile(g, 95)), rel=0.05)


@cache
def trials_of(scan):
    survey = survey_scan(scan.acquisitions(), Context(parse_header(scan.header())), None)
    return Trials(survey, scan.coils)


def true_errors(scan, pattern, regularization, kernel=None):
    """Return the aliasing, the noise and the detail, from the array API and noise-free k-space.

    The weights are fitted on the scan's own ACS, and then applied to fresh noise.
    """
    clean, basis = scan.kspace(), trials_of(scan).survey
    noisy, mask = clean.copy(), replace(scan, pattern=pattern).mask
    for line in scan.acquisitions():
        if not line.flags & flags.NOISE:
            noisy[:, line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1] = line.data
    shared = {"covariance": scan.covariance, "calibration": scan.acs, "support": "rectangle"}
    model = exact_grappa.fit(noisy, mask, kernel=kernel, regularization=regularization, **shared)
    truth = exact_grappa.apply(exact_grappa.fit(noisy, np.ones_like(mask), **shared), clean)
    draws = complex_noise((8, scan.coils, clean[0].size), scan.covariance, np.random.default_rng(1))
    noise = np.array([exact_grappa.apply(model, draw.reshape(clean.shape)) for draw in draws])
    image = exact_grappa.apply(model, clean)
    errors = image - truth, noise.transpose(1, 2, 3, 0) / len(draws) ** 0.5
    outer = np.hypot(*np.ix_(*map(np.fft.fftfreq, mask.shape))) >= 1 / 4
    found, whole = (np.fft.fft2(each, axes=(0, 1))[outer] for each in (image, truth))
    return (
        *(np.linalg.norm(e[basis.inside]) / np.linalg.norm(truth[basis.inside]) for e in errors),
        np.vdot(whole, found).real / np.vdot(whole, whole).real,
    )


@pytest.mark.parametrize("acceleration", [2, 3, 4, 6])
def test_every_lattice_is_listed_once(acceleration):
    *lattices, density, random = patterns_for((24, 24), acceleration)
    masks = [parse_pattern(name, (24, 24)).mask for name in lattices]
    # The plane has as many sublattices of index R as the divisors of R add up to.
    count = sum(d for d in range(1, acceleration + 1) if acceleration % d == 0)
    assert len({mask.tobytes() for mask in masks}) == len(masks) == count
    assert {mask.sum() * acceleration for mask in masks} == {24 * 24}
    assert (density, random) == (f"vd:{acceleration}", f"random:{acceleration}")


def test_a_slice_has_one_lattice_and_a_fraction_has_none():
    assert patterns_for((1, 64), 4) == ["4x1", "vd:4", "random:4"]
    assert patterns_for((32, 64), 2.5) == ["vd:2.5", "random:2.5"]


@pytest.mark.parametrize("planes", [6, 7, 60, 255])
def test_no_plane_is_both_fitted_and_held_out(planes):
    split = PlaneSplit.of(np.ones((8, 8, planes), bool))
    assert len(set(split.held_out)) == len(split.held_out) >= 3
    assert not set(split.held_out) & set(split.fitted)


@pytest.mark.parametrize(
    ("scan", "patterns"), [(VOLUME, ["caipi:2x2:1", "3x1"]), (SLICE, ["3x1", "vd:3"])]
)
def test_the_errors_predict_those_of_the_image(scan, patterns):
    trials = trials_of(scan)
    for pattern in patterns:
        # Half of so few planes determine a longer kernel too poorly: its noise is overstated.
        kernel = (3, *trials.layout(pattern, None).kernel_size[1:])
        light, heavy = (trials.run(pattern, kernel, weight) for weight in (1e-4, 1e-1))
        assert heavy.g.mean < light.g.mean
        assert heavy.held_out_error > light.held_out_error
        for candidate in (light, heavy):
            aliasing, noise, _ = true_errors(scan, pattern, candidate.regularization, kernel)
            assert candidate.noise == pytest.approx(noise, rel=0.1)
            # The held-out lines are noisy too, which hides aliasing far below the noise.
            floor = candidate.noise / 4
            assert 1 / 2 < max(candidate.held_out_error, floor) / max(aliasing, floor) < 2
            assert candidate is light or aliasing > 2 * floor


@pytest.mark.filterwarnings("ignore:.* of the object keeps under")
@pytest.mark.parametrize(("scan", "pattern"), [(VOLUME, "caipi:2x2:1"), (SLICE, "vd:3")])
def test_the_detail_is_the_outer_signal_that_the_image_keeps(scan, pattern):
    trials, weights = trials_of(scan), (1e-3, "auto", 0.1, 1, 10)
    stated = [trials.run(pattern, None, weight).detail for weight in weights]
    true = [true_errors(scan, pattern, weight)[2] for weight in weights]
    assert true[0] > 0.9 and true[-1] < 0.6
    assert stated == pytest.approx(true, abs=0.08)


def test_a_blurred_image_is_not_recommended_for_its_low_error(tmp_path):
    scan = replace(SLICE, coils=8, snr=8)
    raw, options = written(scan, tmp_path / "raw.h5"), ("--acceleration", 3)
    winner = planned(tmp_path, raw, *options)[0]["winner"]
    heavy, done = planned(tmp_path, raw, *options, "--set", "regularization=1")
    blurred = heavy["winner"]
    assert blurred["error"] < winner["error"]
    sharp, soft = (true_errors(scan, c["pattern"], c["regularization"]) for c in (winner, blurred))
    assert sharp[2] > 0.85 > soft[2]
    assert "of the fine detail" in done.stderr
    assert heavy["recommended_regularization"] == 1


def test_auto_is_planned_as_replay_gives_it(tmp_path):
    raw, scan = written(SLICE, tmp_path / "raw.h5"), replace(SLICE, pattern="3x1")
    options = "--acceleration", 3, "--set", "kernel=3x5x1"
    searched, done = planned(tmp_path, raw, *options)
    assert isinstance(searched["winner"]["regularization"], float)
    assert searched["recommended_regularization"] == "auto"
    assert done.stdout.endswith("3x1, with --set kernel=3x5x1 --set regularization=auto\n")
    options += "--set", "regularization=auto", "--picture", tmp_path / "plan.png"
    assert call("plan", raw, "-o", tmp_path / "auto.json", *options).returncode == 0
    winner = json.loads((tmp_path / "auto.json").read_text())["winner"]
    assert winner["regularization"] == "auto"
    for figures in (winner, searched["winner_with_auto"]):
        assert (figures["g_mean"], figures["g_95"]) == replayed_g(scan, winner)


def test_the_winner_has_the_g_that_replay_gives(tmp_path):
    scan = replace(VOLUME, coils=17, matrix=(16, 20, 16), calibration=(14, 12))
    options = "--acceleration", 2, "--set", "kernel=3x3x3", "--picture", tmp_path / "plan.png"
    plan, done = planned(tmp_path, written(scan, tmp_path / "raw.h5"), *options)
    winner, (screening, final) = plan["winner"], plan["rounds"]
    assert (screening["coils"], final["coils"]) == (12, 17)
    assert {c["pattern"] for c in screening["candidates"]} == set(patterns_for((16, 20), 2))
    acquired = replace(scan, pattern=winner["pattern"], seed=5)
    for figures in (winner, final["candidates"][0]):
        assert (figures["g_mean"], figures["g_95"]) == replayed_g(acquired, winner)
    np.testing.assert_array_equal([list(map(int, row)) for row in winner["mask"]], acquired.mask)
    assert f"Recommended: {winner['pattern']}," in done.stdout
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")


def test_the_least_g_is_not_recommended(tmp_path):
    raw = written(replace(SLICE, snr=200), tmp_path / "raw.h5")
    plan, done = planned(tmp_path, raw, "--acceleration", 3, "--sort", "g", "--all")
    winner, candidates = plan["winner"], plan["rounds"][0]["candidates"]
    assert len({candidate["kernel"] for candidate in candidates}) > 1
    lowest = min(candidates, key=lambda candidate: candidate["g_mean"])
    assert lowest["g_mean"] < 0.9 * winner["g_mean"]
    true = [
        np.hypot(*true_errors(replace(SLICE, snr=200), c["pattern"], c["regularization"])[:2])
        for c in (winner, lowest)
    ]
    assert true[0] < true[1]
    listed = [float(line.split()[4]) for line in done.stdout.splitlines()[3 : 3 + len(candidates)]]
    assert listed == sorted(round(candidate["g_mean"], 2) for candidate in candidates)


@pytest.mark.parametrize("form", ["calibration alone", "fully sampled", "larger region"])
def test_other_scans_give_the_same_plan(tmp_path, form):
    changes = {
        "calibration alone": {},
        "fully sampled": {"pattern": "full", "calibration": (0, 0)},
        "larger region": {"calibration": (40, 1)},
    }
    scan = replace(SLICE, **changes[form])
    with scan_writer(raw := tmp_path / "raw.h5", scan.header()) as append:
        for line in scan.acquisitions():
            if form == "calibration alone" and not line.flags & flags.NOISE:
                if not scan.acs[0, line.idx.kspace_encode_step_1]:
                    continue
                line.flags = flags.CALIBRATION_ONLY
            append(line)
    options = ("--calibration", 24) if form == "larger region" else ()
    plan, _ = planned(
        tmp_path, raw, "--set", "kernel=3x5x1", "--set", "regularization=0.001", *options
    )
    winner = plan["winner"]
    assert (winner["pattern"], winner["lines"], winner["kernel"]) == ("2x1", 60, "3x5x1")
    assert (winner["g_mean"], winner["g_95"]) == replayed_g(SLICE, winner)
    # From an ACS alone, the outer lines' SNR is only extrapolated.
    auto = plan["winner_with_auto"]
    assert auto["g_mean"] == pytest.approx(replayed_g(SLICE, auto).expected[0], rel=0.05)


def test_a_small_region_is_not_trusted(tmp_path):
    plan, done = planned(tmp_path, written(SLICE, tmp_path / "raw.h5"), "--calibration", 10)
    assert "regularization is not searched" in done.stderr
    assert len({c["regularization"] for c in plan["rounds"][0]["candidates"]}) == 1


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ("--acceleration 1", 2, "from 1.1 to"),
        ("--acceleration nan", 2, "from 1.1 to"),
        ("--calibration 30", 2, "24 x 1"),
        ("--set combine=sos", 2, "combine=walsh"),
        ("--set kernel=3x1x1", 1, "no pattern works"),
        ("--picture raw.h5 --force", 2, "is an input"),
    ],
)
def test_refusals_write_nothing(tmp_path, monkeypatch, options, status, cause):
    monkeypatch.chdir(tmp_path)
    raw = written(replace(SLICE, coils=2), tmp_path / "raw.h5")
    refused = call("plan", raw, "--json", "plan.json", *options.split())
    assert refused.returncode == status
    assert cause in refused.stderr
    assert names_in(tmp_path) == ["raw.h5"]
