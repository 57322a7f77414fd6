"""The statistics beyond the maps, against brute force and Monte Carlo, with a non-zero C."""

from dataclasses import replace

import numpy as np
import pytest

import exact_grappa as eg
from exact_grappa.core.coils.sum_of_squares import SumOfSquares
from exact_grappa.core.kspace import patterns
from exact_grappa.core.propagation import pseudo as pseudo_module
from exact_grappa.tools.simulate.phantom import phantom
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.dense import Dense, gaussian, random_model
from tests.support.running import assert_close

SINGLE = 1e-5


@pytest.fixture(scope="module", params=[(4, 6, 4), (5, 5, 5)], ids=["even, filtered", "odd"])
def dense(request):
    z, y, x = request.param
    model = random_model(patterns.random((z, y), 2, seed=2), x, wrap=z == 5)
    return Dense(replace(model, profile=np.array([0.3, 0.8, 1.5, 0.6]) if x == 4 else None))


def part_variance(dense, weights, m=None):
    """Return the variance of Re sum(weights image)."""
    (gamma, c), w = dense.voxel_moments(m), weights.ravel()
    return (w @ gamma @ w.conj() + w @ c @ w).real / 2


def real_noise(model, count, rng):
    """Return (replica, sample, coil) noise, drawn as real and imaginary parts."""
    plus, minus = (model.covariance + sign * model.pseudo_covariance for sign in (1, -1))
    joint = np.block([[plus.real, -minus.imag], [plus.imag, minus.real]]) / 2
    size = count, model.sampling.mask.sum() * model.grid.planes
    parts = rng.multivariate_normal(np.zeros(len(joint)), joint, size)
    return parts[..., : model.coils] + 1j * parts[..., model.coils :]


@pytest.mark.parametrize(
    "where", [{}, {"z": 1}, {"y": -1}, {"x": 2}, {"z": 0, "x": 0}, {"z": 2, "y": 3, "x": 2}]
)
def test_coil_covariance_at_a_voxel_or_slice(dense, where):
    index = tuple(where.get(axis, slice(None)) for axis in "zyx")
    actual, expected = eg.coil_covariance(dense.model, **where), dense.coil_moments()
    assert_close(np.array(actual), np.array([each[index] for each in expected]), 1e-10)


def test_small_blocks_change_nothing(dense, monkeypatch):
    monkeypatch.setattr(pseudo_module, "_BLOCK_BYTES", 1000)
    assert_close(eg.coil_covariance(dense.model)[1], dense.coil_moments()[1], 1e-10)


def test_part_variances(dense):
    gamma, c = (moment.diagonal().reshape(dense.model.shape) for moment in dense.voxel_moments())
    expected = (gamma + c).real / 2, (gamma - c).real / 2, c.imag / 2
    for actual, wanted in zip(eg.part_variances(dense.model), expected, strict=True):
        assert_close(actual, wanted, SINGLE)


def test_part_variances_match_sampled_parts():
    """Sampling settles the signs, which a second formula could share."""
    dense, count = Dense(random_model(patterns.lattice((2, 4), 2, 1), 2)), 40_000
    noise = real_noise(dense.model, count, np.random.default_rng(0)).reshape(count, -1)
    rows = np.einsum("lzyx,zyxlsi->zyxsi", dense.model.combination.values, dense.operator)
    images = rows.reshape(*dense.model.shape, -1) @ noise.T
    seen = images.real**2, images.imag**2, images.real * images.imag
    for actual, products in zip(eg.part_variances(dense.model), seen, strict=True):
        error = products.std(axis=-1) / count**0.5
        assert (abs(actual - products.mean(axis=-1)) < 4.5 * error).all()
        assert (abs(actual) > 20 * error).any()


@pytest.mark.parametrize("scale", [1, 1e-24])
@pytest.mark.parametrize("voxel", [(0, 0, 0), (2, 3, 2), (1, 4, 1)])
def test_voxel_correlation(dense, voxel, scale):
    model, moments = dense.model, dense.voxel_moments()
    column, deviation = np.ravel_multi_index(voxel, model.shape), moments[0].diagonal().real ** 0.5
    model = replace(
        model,
        covariance=scale * model.covariance,
        pseudo_covariance=scale * model.pseudo_covariance,
    )
    for actual, moment in zip(eg.voxel_correlation(model, voxel), moments, strict=True):
        assert_close(actual.ravel(), moment[:, column] / deviation / deviation[column], SINGLE)


def test_region_noise(dense):
    rng, model = np.random.default_rng(0), dense.model
    region, kspace = rng.random(model.shape) < 0.4, gaussian(rng, model.coils, *model.shape)
    image = (model.combination.values * dense.coil_images(kspace)).sum(axis=0)
    for part, turn in {"real": 1, "imaginary": -1j, "magnitude": abs(image) / image}.items():
        expected = part_variance(dense, region * turn / region.sum()) ** 0.5
        assert eg.region_noise(model, region, kspace, part=part) == pytest.approx(expected, SINGLE)


@pytest.mark.parametrize("settings", [{}, {"combine": "sos"}, {"virtual_coils": 4}], ids=str)
def test_region_noise_is_that_of_a_magnitude_roi(settings):
    scan, count = Simulation((6, 12, 8), 6, "2x1", (8, 6), snr=200), 400
    rng, kspace = np.random.default_rng(0), scan.kspace()
    mixing = gaussian(rng, 6, 8) / 3
    noise = {"covariance": mixing @ mixing.conj().T, "pseudo_covariance": mixing @ mixing.T}
    model = eg.fit(kspace, scan.mask, regularization=1e-3, **noise, **settings)
    region = abs(phantom(scan.shape)) > 0.5
    means = [
        abs(eg.apply(model, kspace + np.tensordot(mixing, white, 1), threads=1))[region].mean()
        for white in rng.standard_normal((count, 8, *scan.shape))
    ]
    exact = eg.region_noise(model, region, kspace)
    assert np.std(means, ddof=1) == pytest.approx(exact, rel=3.5 / (2 * count) ** 0.5)
    independent = np.linalg.norm(eg.noise_maps(model, kspace).noise[region]) / region.sum()
    assert abs(independent / exact - 1) > 0.2


def test_the_statistics_agree_with_a_map_that_is_corrected_for_a_short_prescan():
    scan, voxel = Simulation((6, 12, 8), 6, "2x1", (8, 6)), (4, 5, 3)
    known = eg.fit(scan.kspace(), scan.mask, covariance=scan.covariance, virtual_coils=4)
    model, region = replace(known, prescan_size=(24, 6)), np.zeros(scan.shape, bool)
    noise, region[voxel] = eg.noise_maps(model).noise[voxel], True
    assert noise > 1.1 * eg.noise_maps(known).noise[voxel]
    assert eg.region_noise(model, region, part="real") == pytest.approx(noise, SINGLE)
    assert eg.voxel_correlation(model, voxel)[0][voxel] == pytest.approx(1, SINGLE)
    stated, corrected = (eg.coil_covariance(each, x=3)[0] for each in (known, model))
    assert_close(corrected, stated * (24 / 22) ** 2, 1e-10)


class TestSumOfSquares:
    @pytest.fixture
    def case(self, dense):
        kspace = 3 * gaussian(np.random.default_rng(1), dense.model.coils, *dense.model.shape)
        return replace(dense.model, combination=SumOfSquares()), kspace, dense.coil_images(kspace)

    @staticmethod
    def chi_moments(maps, signal):
        """Return the mean and variance of M^2 under the noncentral chi that the maps state."""
        variance, coils = maps.effective_variance, maps.effective_coils
        return signal + 2 * coils * variance, 4 * variance * (signal + coils * variance)

    @pytest.mark.parametrize("circular", [False, True])
    def test_moments_of_the_real_quadratic_form(self, dense, case, circular):
        model, kspace, images = case
        s, q = dense.coil_moments()
        if circular:
            model, q = replace(model, pseudo_covariance=None), 0 * q
        joint = np.block([[(s + q).real, (q - s).imag], [(s + q).imag, (s - q).real]]) / 2
        a = np.moveaxis(np.concatenate([images.real, images.imag]), 0, -1)
        signal = (a**2).sum(axis=-1)
        mean = signal + np.trace(joint, axis1=3, axis2=4)
        variance = 2 * (joint**2).sum(axis=(3, 4)) + 4 * np.einsum("...i,...ij,...j", a, joint, a)
        actual = self.chi_moments(eg.noise_maps(model, kspace), signal)
        np.testing.assert_allclose(actual, (mean, variance), rtol=SINGLE)

    def test_moments_by_monte_carlo(self, dense, case):
        (model, kspace, images), count = case, 6000
        noise = real_noise(model, count, np.random.default_rng(2)).reshape(count, -1)
        operator = dense.operator[:, :, 2].reshape(-1, noise.shape[1])  # A noncircular plane.
        a = np.moveaxis(images[..., 2], 0, -1)[..., None]
        squares = (abs(a + (operator @ noise.T).reshape(*a.shape[:3], count)) ** 2).sum(axis=2)
        mean, variance = self.chi_moments(eg.noise_maps(model, kspace), (abs(images) ** 2).sum(0))
        deviations = (squares - mean[..., 2, None]) ** 2
        for expected, values in ((mean, squares), (variance, deviations)):
            error = values.std(axis=-1) / count**0.5
            assert (abs(values.mean(axis=-1) - expected[..., 2]) < 4.5 * error).all()

    def test_the_rest_is_that_of_the_linearized_combination(self, dense, case):
        model, kspace, images = case
        m = images.conj() / np.linalg.norm(images, axis=0)
        gamma, c = dense.voxel_moments(m)
        variance = gamma.diagonal().real.reshape(model.shape)
        full = (
            np.einsum("izyx,ij,jzyx->zyx", m, model.covariance, m.conj()).real
            * model.plane_variance
        )
        maps = eg.noise_maps(model, kspace)
        assert_close(maps.noise, np.sqrt(variance / 2), SINGLE)
        assert_close(maps.gfactor, np.sqrt(variance / full / model.acceleration), SINGLE)
        assert_close(
            eg.part_variances(model, kspace)[0].ravel(), (gamma + c).diagonal().real / 2, SINGLE
        )
        correlation = gamma[:, 0] / np.sqrt(variance.ravel() * variance.flat[0])
        assert_close(eg.voxel_correlation(model, (0, 0, 0), kspace)[0].ravel(), correlation, SINGLE)
        region = np.ones(model.shape, bool)
        expected = part_variance(dense, region / region.size, m) ** 0.5
        assert eg.region_noise(model, region, kspace) == pytest.approx(expected, SINGLE)

    @pytest.mark.parametrize("signal", [0, 5])
    def test_independent_coils_count_fully(self, signal):
        model = random_model(np.ones((2, 3), bool), 4, coils=5)
        model = replace(
            model, combination=SumOfSquares(), covariance=8 * np.eye(5), pseudo_covariance=None
        )
        maps = eg.noise_maps(model, signal * gaussian(np.random.default_rng(0), 5, *model.shape))
        for values, expected in zip(vars(maps).values(), (1, 2, 4, 5, 1), strict=True):
            np.testing.assert_allclose(values, expected, rtol=SINGLE)


MODEL = random_model(patterns.lattice((2, 4), 2, 1), 3)
SOS, ALL = replace(MODEL, combination=SumOfSquares()), np.ones(MODEL.shape, bool)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eg.coil_covariance(MODEL, z=2), "z must be an index from 0 to 1"),
        (lambda: eg.coil_covariance(MODEL, x=1.5), "x must be an index"),
        (lambda: eg.coil_covariance(MODEL, threads=0), "setting threads"),
        (lambda: eg.part_variances(SOS), "pass the k-space"),
        (lambda: eg.voxel_correlation(MODEL, (0, 0)), "three indices"),
        (lambda: eg.voxel_correlation(MODEL, (0, -5, 0)), "y must be an index"),
        (lambda: eg.region_noise(MODEL, ALL), "depends on the image's phase"),
        (lambda: eg.region_noise(MODEL, ALL[0], part="real"), "region must be booleans"),
        (lambda: eg.region_noise(MODEL, 0.5 * ALL, part="real"), "region must be booleans"),
        (lambda: eg.region_noise(MODEL, ~ALL, part="real"), "marks no voxel"),
        (lambda: eg.region_noise(MODEL, ALL, part="phase"), "valid: magnitude, real"),
        (lambda: eg.region_noise(SOS, ALL, part="real"), "has no phase"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(eg.ExactGrappaError, match=message):
        call()
