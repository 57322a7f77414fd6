"""`verify` passes right maps, and fails wrong ones."""

import re
from dataclasses import dataclass, replace

import ismrmrd
import numpy as np
import pytest

from exact_grappa.calibration.context import Context
from exact_grappa.cli.commands.verify import DEFAULT_REPLICAS
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace import patterns
from exact_grappa.core.kspace.grid import Axis
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.simulate.simulation import Simulation
from exact_grappa.tools.verify import examined_volume
from exact_grappa.tools.verify.agreement import NoiseTally
from exact_grappa.tools.verify.examined_volume import find_volume
from exact_grappa.tools.verify.recalibration import Refitter, added_by_refitting
from exact_grappa.tools.verify.repetitions import Repetitions
from exact_grappa.tools.verify.replica_check import against_replicas
from exact_grappa.tools.verify.replicas import noise_lines, run_replicas
from tests.assembly.test_coverage import series
from tests.support.commands import call, written
from tests.support.dense import gaussian, on_grid, random_model
from tests.support.running import shared
from tests.support.scans import make_2d
from tests.support.true_noise import added_in_repetitions

SCAN = Simulation((16, 16, 8), coils=6, pattern="caipi", calibration=(8, 6), noise_lines=16)


def context_of(scan, **settings):
    return Context(parse_header(scan.header()), settings)


def first_volume_of(scan, **settings):
    return find_volume(scan.acquisitions(), context_of(scan, **settings), 1)[0]


def judged(noise, images):
    tally = NoiseTally(noise)
    for image in images:
        tally.add(image)
    return tally.agreement()


def failures(agreement):
    return {finding.test for finding in agreement.findings if not finding.passed}


@pytest.fixture(scope="module")
def examined():
    return first_volume_of(SCAN)


@pytest.fixture(scope="module")
def replicas(examined):
    model = examined.model
    positions = np.argwhere(model.sampling.mask)

    def replica(rng):
        lines = noise_lines(positions, np.ones(len(positions)), np.ones(16), model.covariance, rng)
        return reconstruct_image(model, lines)

    return list(run_replicas("replicas", replica, DEFAULT_REPLICAS, 0))


def test_right_maps_pass_over_many_seeds(examined):
    model, maps = examined.model, examined.maps
    agreements = [against_replicas(model, maps, 25, seed) for seed in range(40)]
    assert not set().union(*map(failures, agreements))
    scores = [each.bias / each.bias_error for each in agreements]
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.parametrize("copies", [(1, 1, 1), (1, 4, 1), (4, 4, 4), (8, 8, 8)])
def test_correlation_between_voxels_raises_no_alarm(copies):
    rng = np.random.default_rng(0)
    for _ in range(40):
        images = np.kron(gaussian(rng, 20, *(8 // np.array(copies))), np.ones((1, *copies)))
        assert judged(np.ones((8, 8, 8)), images).passed


def _scaled(where, factor):
    error = np.ones(SCAN.shape)
    error[where] = factor
    return error


@pytest.mark.parametrize(
    ("error", "test"),
    [
        (1.05, "whole image"),
        (0.95, "whole image"),
        (_scaled(np.s_[1:, 3:10, 5:12], 1.05), "blocks of side 4"),
        (_scaled(np.s_[:7, 6:13, 1:8], 0.95), "blocks of side 4"),
        (1 + 0.05 * (-1) ** np.arange(16), "any pattern (RMS)"),
        (_scaled(np.s_[3, 4, 5], 0.7), "single voxels"),
        (_scaled(np.s_[3, 4, 5], 0), "single voxels"),
        (_scaled(np.s_[3, 4, 5], np.nan), "single voxels"),
    ],
    ids=["high", "low", "region high", "region low", "ripple", "voxel", "zero", "NaN"],
)
def test_a_wrong_noise_map_fails(examined, replicas, error, test):
    assert judged(examined.maps.noise, replicas).passed
    assert test in failures(judged(examined.maps.noise * error, replicas))


@pytest.mark.parametrize("error", [1.05, _scaled(np.s_[3, 4, 5], 0.95), _scaled(0, 0)])
def test_a_wrong_g_fails(examined, error):
    maps = replace(examined.maps, gfactor=examined.maps.gfactor * error)
    agreement = against_replicas(examined.model, maps, 5, 0)
    assert failures(agreement) == {"g against the noise map"}


def test_any_grid_line_variance_and_empty_voxels():
    model = random_model(patterns.random((6, 9), 2, seed=0), 8)
    model = on_grid(replace(model, pseudo_covariance=None), Axis(6, 12, 10), Axis(9, 16, 16))
    model.combination.values[:, :5] = 0
    assert against_replicas(model, exact_maps(model), DEFAULT_REPLICAS, 0).passed
    equal = replace(model.sampling, variance=model.sampling.mask.astype(float))
    wrong = exact_maps(replace(model, sampling=equal))
    assert "whole image" in failures(against_replicas(model, wrong, DEFAULT_REPLICAS, 0))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return written(replace(SCAN, repetitions=3), tmp_path_factory.mktemp("verify") / "scan.h5")


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ("", "200 pseudo-replicas"),
        ("--replicas 30 --volume 3", "Volume 3 of 3 (repetition 2)"),
        ("--replicas 10 --recalibrate --set combine=sos", "linearized"),
        ("--replicas 10 --recalibrate --set virtual_coils=4", "4 coils"),
        ("--replicas 10 --chain exact_grappa_whitened --set maps=snr", "10 pseudo"),
    ],
)
def test_command_passes(path, options, says):
    done = call("verify", path, *options.split())
    assert done.returncode == 0, done.stderr
    assert says in done.stdout
    assert ("inside the object" in done.stdout) == ("--recalibrate" in options)
    assert done.stdout.endswith("The maps agree with the replicas.\n")


def test_command_fails_on_maps_5_percent_off(path, monkeypatch):
    def wrong(model, lines):
        maps = exact_maps(model)
        return replace(maps, gfactor=1.05 * maps.gfactor, noise=1.05 * maps.noise)

    monkeypatch.setattr(examined_volume, "exact_maps", wrong)
    done = call("verify", path)
    assert done.returncode == 1
    assert re.search(r"whole image +1 +-4\.[5-9].*FAIL", done.stdout)
    assert "disagree by more than chance allows" in done.stderr


@pytest.mark.parametrize(
    ("options", "status", "says"),
    [
        ("--volume 4", 1, "there is no volume 4; the scan has 3"),
        ("--repetitions", 1, "needs 6 or more repetitions"),
        ("--replicas 1", 2, "--replicas"),
        ("--set kernel=2", 2, "setting kernel"),
    ],
)
def test_command_refuses(path, options, status, says):
    done = call("verify", path, *options.split())
    assert (done.returncode, done.stdout) == (status, "")
    assert says in done.stderr


def test_a_real_scan():
    done = call("verify", shared("data/siemens_2d_r3.h5"), "--replicas", 20)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("bad", [0, 1, 2])
def test_a_volume_that_cannot_be_made_is_not_counted(bad):
    scan = series(make_2d((1, 48, 8), acs=(1, 13)), "contrast", [bad], lambda y: y < 14)
    notes, watched = [], []
    context = Context(
        parse_header(scan.xml()),
        {},
        diagnostics=ScanDiagnostics(lambda found: notes.append(str(found))),
    )
    found, count = find_volume(scan.acquisitions(), context, 2, lambda p, _: watched.append(p))
    second = scan.run().series[400][1]
    assert (count, found.volume.key.contrast) == (2, second.contrast)
    assert watched == [found.chosen]
    np.testing.assert_allclose(found.maps.noise, second.data[0], rtol=1e-4)
    assert any(note.startswith(f"contrast {bad} is left out: no kernel") for note in notes)


def test_embedded_calibration_lines_share_the_volume_s_noise(examined):
    lines, acs = Refitter(examined).noisy_lines(np.random.default_rng(0))
    rows = {tuple(position): row for row, position in enumerate(lines.positions)}
    same = lines.slab(slice(None))[:, [rows[tuple(position)] for position in acs.positions]]
    np.testing.assert_array_equal(acs.slab(slice(None)), same)
    noise = lines.slab(slice(None)) - examined.model_lines.slab(slice(None))
    assert np.mean(abs(noise) ** 2) == pytest.approx(examined.model.covariance[0, 0].real, rel=0.05)


def test_refitting_adds_noise_only_where_the_fit_follows_it():
    ample = added_by_refitting(first_volume_of(replace(SCAN, pattern="full"), combine="sos"), 20, 0)
    assert abs(ample.inside) < 0.03 and abs(ample.outside) < 0.03
    scarce = first_volume_of(
        replace(SCAN, pattern="2x2", calibration=(4, 4), snr=100), combine="sos"
    )
    assert added_by_refitting(scarce, 20, 0).inside > 0.1


def test_refitting_adds_what_it_adds_to_true_repetitions():
    # In so small a scan the estimate follows the scan's own noise by 0.02, so take several.
    scans = [replace(SCAN, snr=50, seed=seed) for seed in range(4)]
    stated = np.mean([added_by_refitting(first_volume_of(s), 20, s.seed).inside for s in scans])
    true = np.mean([added_in_repetitions(scan, 20)[0] for scan in scans])
    assert true > 0.06 and stated == pytest.approx(true, abs=0.03)


def test_replicas_follow_the_filter_and_share_a_short_prescan_s_error(examined):
    model = replace(examined.model, profile=np.linspace(0.2, 1, 16), prescan_size=(24, 6))
    fitted = replace(examined.fitted, fit=replace(examined.fit, model=model))
    short = replace(examined, fitted=fitted)
    assert against_replicas(short.linear_model, short.maps, 20, 0).passed
    assert not against_replicas(model, exact_maps(model), 20, 0).passed


@dataclass(frozen=True)
class Drifting(Simulation):
    """The phase drifts as a cubic, and the signal decays by a tenth."""

    prescan_scale: float = 1

    def acquisitions(self):
        clean = self.signal(self.mask)
        rows = np.cumsum(self.mask).reshape(self.mask.shape) - 1
        for line in super().acquisitions():
            if line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
                line.data[:] *= self.prescan_scale
            else:
                time = line.idx.repetition / (self.repetitions - 1)
                factor = (1 - 0.1 * time) * np.exp(1j * (5 * time - 3 * time**2 + 2 * time**3))
                row = rows[line.idx.kspace_encode_step_2, line.idx.kspace_encode_step_1]
                line.data[:] += (factor - 1) * clean[row]
            yield line


def drifting(**changes):
    return Drifting(**vars(replace(SCAN)) | {"repetitions": 21} | changes)


def repetition_check(scan, **settings):
    repetitions = Repetitions()
    find_volume(scan.acquisitions(), context_of(scan, **settings), 1, repetitions.watch)
    return repetitions.check()


@pytest.mark.parametrize("settings", [{}, {"combine": "sos"}, {"virtual_coils": "4"}], ids=str)
def test_a_drifting_series_passes(settings):
    check = repetition_check(drifting(oversampling=2), **settings)
    assert check.agreement.passed
    time = np.array([1 - (check.repetitions - 1) / 20, 1])
    phase, magnitude = 5 * time - 3 * time**2 + 2 * time**3, 1 - 0.1 * time
    assert check.phase_drift == pytest.approx(np.degrees(np.ptp(phase)), abs=0.5)
    assert check.magnitude_change == pytest.approx(magnitude[1] / magnitude[0] - 1, abs=0.003)


@pytest.mark.parametrize("scale", [0.95, 1.05, 2**0.5])
def test_a_wrongly_scaled_prescan_fails(scale):
    agreement = repetition_check(drifting(prescan_scale=scale, noise_lines=64)).agreement
    assert "whole image" in failures(agreement)
    assert agreement.bias == pytest.approx(1 / scale - 1, abs=0.015)


def test_a_short_prescan_is_allowed_for():
    checks = [repetition_check(drifting(noise_lines=1, seed=seed)) for seed in range(6)]
    assert all(check.agreement.passed for check in checks)
    # Without the allowance, this would have failed.
    assert max(abs(check.agreement.bias) / check.agreement.bias_error for check in checks) > 5


def test_repetitions_from_the_command_line(tmp_path):
    scan = drifting(repetitions=12)
    path, loud = written(scan, tmp_path / "scan.h5"), tmp_path / "noise.h5"
    done = call("verify", path, "--repetitions")
    assert done.returncode == 0, done.stderr
    assert "pseudo-replicas" not in done.stdout

    with scan_writer(loud, scan.header()) as append:
        for line in replace(scan, prescan_scale=1.2).acquisitions():
            if line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT):
                append(line)
    done = call("verify", path, "--repetitions", "--replicas", 10, "--noise", loud)
    assert done.returncode == 1
    assert "the maps and the repetitions disagree" in done.stderr
