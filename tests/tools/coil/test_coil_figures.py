"""The figures of `coil`, against the simulator's true sensitivities and against `replay`."""

from dataclasses import replace

import numpy as np
import pytest

import exact_grappa
from exact_grappa.calibration.context import Context
from exact_grappa.common.pattern_names import parse_pattern_name
from exact_grappa.core.coils.sense import foldable_shape, sense_gfactor
from exact_grappa.mrd import flags
from exact_grappa.mrd.header import parse_header
from exact_grappa.tools.coil.judging import judge_coil
from exact_grappa.tools.coil.outline import find_objects
from exact_grappa.tools.coil.patterns import parse_patterns
from exact_grappa.tools.coil.reading import first_volumes
from exact_grappa.tools.simulate.phantom import phantom, sensitivity
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.running import run
from tests.support.scans import changed, make_scan

SLICE = Simulation((61, 70, 1), coils=8, pattern="full", noise_lines=16)
VOLUME = Simulation((20, 35, 26), coils=8, pattern="full", noise_lines=16)


def judged(xml, lines, patterns, **settings):
    context = Context(parse_header(xml), settings)
    verdict = judge_coil(first_volumes(lines, context), context, parse_patterns(patterns))
    found = [*context.diagnostics.warnings, *context.diagnostics.notes]
    return verdict, [diagnostic.code for diagnostic in found]


def full_scan(shape=(1, 48, 40), **options):
    return make_scan(shape, (1, 1), (0, 0), **{"coils": 6} | options)


def true_mean_g(scan, name):
    """The phantom and its coils can be drawn at any size, so take one that the pattern divides."""
    lattice, (x, y, z) = parse_pattern_name(name), scan.matrix
    y, second = foldable_shape((y, x if z == 1 else z), lattice)
    shape, order = ((1, y, second), (0, 1, 2)) if z == 1 else ((second, y, x), (2, 1, 0))
    coils = [sensitivity(shape, coil, scan.coils).transpose(order) for coil in range(scan.coils)]
    inside = phantom(shape).transpose(order) != 0
    return sense_gfactor(np.stack(coils, -1), scan.covariance, inside, lattice)[inside].mean()


@pytest.mark.parametrize("snr", [10, 200])
@pytest.mark.parametrize(
    "scan",
    [SLICE, VOLUME, replace(SLICE, coils=16, oversampling=2, partial_fourier=(0.75, 1))],
    ids=["2D", "3D", "partial Fourier"],
)
def test_the_sense_g_is_that_of_the_true_sensitivities(scan, snr):
    scan = replace(scan, snr=snr)
    # An ACS that is too small for GRAPPA saves its time, and must not affect SENSE.
    verdict, codes = judged(scan.header(), scan.acquisitions(), "2,3,4,1x3,caipi:2x2:1", acs="1")
    assert codes == [] and "calibration region" in verdict.grappa[2].failure
    for trial in verdict.sense:
        expected = true_mean_g(scan, trial.pattern.name)
        assert trial.unfolded.g.mean == pytest.approx(expected, rel=0.1), trial.pattern


def test_an_asymmetric_echo_does_not_widen_the_object():
    lines = [
        line if line.flags & flags.NOISE else changed(line, line.data[:, 15:], center_sample=15)
        for line in SLICE.acquisitions()
    ]
    verdict, _ = judged(SLICE.header(), lines, "1x3")
    assert verdict.voxels == pytest.approx(np.count_nonzero(phantom(SLICE.shape)), rel=0.02)
    assert verdict.sense[0].unfolded.g.mean == pytest.approx(true_mean_g(SLICE, "1x3"), rel=0.1)


def test_a_scan_without_a_prescan_has_the_same_sense_g():
    scan = replace(SLICE, noise_lines=0, oversampling=2)
    verdict, codes = judged(scan.header(), scan.acquisitions(), "3")
    assert codes == ["noise-estimated"]
    assert verdict.sense[0].unfolded.g.mean == pytest.approx(true_mean_g(scan, "3"), rel=0.1)


@pytest.mark.parametrize(("scan", "pattern"), [(SLICE, "3"), (VOLUME, "caipi:2x2:1")])
def test_grappa_and_the_snr_are_those_of_replay(scan, pattern):
    verdict, codes = judged(scan.header(), scan.acquisitions(), pattern)
    assert codes == []
    replayed = run(scan.header(), scan.acquisitions(), undersample=pattern)
    full = run(scan.header(), scan.acquisitions())

    def pictured(volume):
        if len(volume) == 1:
            return volume[0]
        return volume[..., int(verdict.view.name.removeprefix("the plane x = "))].T

    g = verdict.grappa[0].unfolded.plane
    np.testing.assert_allclose(g, pictured(replayed.gfactor), rtol=1e-4)
    # `replay` fits the combination to the flagged lines only, and `coil` to all.
    snr, inside = pictured(full.image / full.noise), verdict.view.inside
    np.testing.assert_allclose(verdict.view.snr[inside], snr[inside], rtol=0.01)


@pytest.mark.parametrize("first_sample", [0, 8], ids=["full echo", "asymmetric echo"])
def test_on_a_slice_grappa_takes_the_readout_as_kz(first_sample):
    scan = full_scan()
    kspace = np.stack([line.data for line in scan.lines], axis=-1)[..., None]
    scan.lines = [
        changed(line, line.data[:, first_sample:], center_sample=20 - first_sample)
        for line in scan.lines
    ]
    verdict, _ = judged(scan.xml(), scan.acquisitions(), "1x3", acs="16x16", regularization="0.01")

    kz, ky = np.ogrid[-20:20, -24:24]
    support = np.broadcast_to(kz >= first_sample - 20, (40, 48))
    acs = (abs(kz + 0.5) < 8) & (abs(ky + 0.5) < 8)
    mask = ((kz % 3 == 0) | acs) & support
    model = exact_grappa.fit(
        kspace,
        mask,
        calibration=acs,
        covariance=scan.covariance,
        support=support,
        regularization=0.01,
    )
    unfolded, inside = verdict.grappa[0].unfolded, verdict.view.inside
    expected = exact_grappa.noise_maps(model).gfactor[..., 0].T
    assert unfolded.acceleration == pytest.approx(model.acceleration)
    np.testing.assert_allclose(unfolded.plane[inside], expected[inside], rtol=0.02)


def test_the_figures_cover_all_slices_and_the_middle_one_is_shown():
    scan = replace(SLICE, matrix=(32, 40, 1), slices=3, interleaved=True)
    verdict, _ = judged(scan.header(), scan.acquisitions(), "2")
    assert verdict.covers == "the object in all 3 slices"
    assert verdict.voxels == pytest.approx(np.count_nonzero(scan.truth()), rel=0.02)
    assert verdict.view.name == f"slice {np.argsort(scan.heights)[1]}"


def test_a_lower_snr_costs_grappa_its_response():
    noisy, clean = (
        judged(scan.header(), scan.acquisitions(), "4")[0].grappa[0].unfolded
        for scan in (replace(SLICE, snr=10), replace(SLICE, snr=200))
    )
    assert noisy.g.mean < 0.7 * clean.g.mean
    assert noisy.response < 0.9 < clean.response <= 1


def test_the_object_in_the_phase_oversampling_folds_too():
    scan = full_scan()
    whole, _ = judged(scan.xml(), scan.acquisitions(), "3,2x2")
    scan.recon[1], scan.recon_fov[1] = 24, 96
    cropped, codes = judged(scan.xml(), scan.acquisitions(), "3,2x2")
    assert codes == ["folds-oversampled-fov"]
    assert cropped.voxels == whole.view.inside[12:36].sum() < whole.voxels
    for part, trial in zip(cropped.sense + cropped.grappa, whole.sense + whole.grappa, strict=True):
        np.testing.assert_allclose(part.unfolded.plane, trial.unfolded.plane[12:36], rtol=1e-4)


def test_dead_channels_are_found_and_do_not_count():
    scan = replace(SLICE, coils=5)
    lines = list(scan.acquisitions())
    rng = np.random.default_rng(0)
    for line in lines:
        line.data[1] = 0
        # The prescan has twice the dwell time, and so half the noise power.
        level = 4 / np.sqrt(2) if line.flags & flags.NOISE else 4
        line.data[3] = level * rng.standard_normal((line.number_of_samples, 2)) @ [1, 1j]
    verdict, codes = judged(scan.header(), lines, "2,4")
    assert "dead-channels" in codes
    assert verdict.channels.is_dead.tolist() == [False, True, False, True, False]
    np.testing.assert_allclose(verdict.channels.noise_levels, [1, 0, 1, 1, 1], atol=0.05)
    np.testing.assert_allclose(verdict.channels.pair_correlations, 0.1, atol=0.05)
    for can, cannot in (verdict.sense, verdict.grappa):
        assert can.unfolded.g.mean > 1
        assert cannot.unfolded is None and "live channels, 3" in cannot.failure


def test_a_pattern_along_an_axis_of_one_voxel_is_singular():
    scan = full_scan((1, 48, 1), signal=1e4)
    verdict, _ = judged(scan.xml(), scan.acquisitions(), "1x2")
    assert "singular" in verdict.sense[0].failure and verdict.grappa[0].unfolded is None


def test_the_outline_has_dark_tissue_and_no_specks():
    y, x = np.ogrid[-10:10, -10:10]
    cylinder = np.broadcast_to(np.hypot(y, x) < 8, (3, 20, 20))
    bright = cylinder & (np.hypot(y, x) > 4)
    bright[1, 0, :2] = True
    images = np.array([100 * bright + 1.0, np.ones(bright.shape)])
    found, beyond_the_object = find_objects(images, np.full_like(images, 0.1), False)
    assert np.array_equal(found, cylinder) and not beyond_the_object.any()
