"""`filter` and `partial_fourier=homodyne` on arrays, against the responses to every impulse."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa import ExactGrappaError
from tests.support.dense import gaussian
from tests.support.running import assert_close
from tests.support.scans import fft, ifft

COILS, LINES, SAMPLES = 2, 8, 6
MASK = np.isin(np.arange(LINES), [2, 3, 4, 5, 7])
VOXEL, REGION = (3, 2), np.outer(np.arange(LINES) > 2, np.arange(SAMPLES) < 4)


class Case:
    """Noise that is `mixing` times real, independent noise, through the receiver's `profile`."""

    def __init__(self, circular=True, **keywords):
        rng = np.random.default_rng(0)
        self.kspace = gaussian(rng, COILS, LINES, SAMPLES) * MASK[:, None]
        mixing = gaussian(rng, COILS, 3)
        self.mixing = np.hstack([mixing, 1j * mixing]) if circular else mixing
        self.profile = rng.uniform(0.5, 2, SAMPLES)
        self.keywords = {
            "covariance": self.mixing @ self.mixing.conj().T,
            "pseudo_covariance": None if circular else mixing @ mixing.T,
            "noise_profile": self.profile,
            "kernel": (3, 3),
            "regularization": 0.1,
            "support": np.arange(LINES) >= 2,
        }
        self.model = exact_grappa.fit(self.kspace, MASK, **self.keywords, **keywords)

    def responses(self, reconstruct):
        """Return (unit of noise, ...)."""
        responses = []
        for y, x, unit in np.ndindex(LINES, SAMPLES, self.mixing.shape[1]):
            if MASK[y]:
                kspace = np.zeros_like(self.kspace)
                kspace[:, y, x] = self.mixing[:, unit]
                responses.append(reconstruct(fft(ifft(kspace, (2,)) * self.profile**0.5, (2,))))
        return np.array(responses)


def test_every_statistic_follows_the_filter():
    case = Case(circular=False, filter="tukey:0.8")
    model = case.model
    n = case.responses(lambda kspace: exact_grappa.apply(model, kspace))
    power = (abs(n) ** 2).sum(axis=0)
    np.testing.assert_allclose(exact_grappa.noise_maps(model).noise ** 2, power / 2, rtol=1e-4)
    parts = [(a * b).sum(axis=0) for a, b in ((n.real,) * 2, (n.imag,) * 2, (n.real, n.imag))]
    assert_close(exact_grappa.part_variances(model), parts, 1e-4)
    own = n[:, VOXEL[0], VOXEL[1]]
    expected = np.tensordot([own.conj(), own], n, 1) / np.sqrt(power * power[VOXEL])
    assert_close(exact_grappa.voxel_correlation(model, VOXEL), expected, 1e-4)
    spread = np.linalg.norm(n.real[:, REGION].mean(axis=1))
    assert exact_grappa.region_noise(model, REGION, part="real") == pytest.approx(spread, rel=1e-4)


def test_the_sum_of_squares_follows_the_filter():
    case = Case(filter="hann", combine="sos")
    image, step = exact_grappa.apply(case.model, case.kspace), 1e-2
    n = case.responses(
        lambda kspace: np.subtract(
            *(exact_grappa.apply(case.model, case.kspace + s * kspace) for s in (step, -step))
        )
    )
    noise, bright = exact_grappa.noise_maps(case.model, case.kspace).noise, image > image.mean()
    np.testing.assert_allclose(noise[bright], np.linalg.norm(n, axis=0)[bright] / 2 / step, 1e-3)


def test_every_statistic_follows_homodyne():
    m = np.array([1, 0.5j])
    case = Case(partial_fourier="homodyne", combination=m)
    model, kspace = case.model, case.kspace
    ramp = np.array([0, 0, 1, 1, 1, 1, 1, 2])
    centre = np.array([0, 0, 1, 3, 4, 3, 1, 0]) / 4

    def weighted(samples, weights):
        return ifft(
            np.tensordot(m, exact_grappa.fill(model, samples), 1) * weights[:, None], (0, 1)
        )

    turn = np.exp(-1j * np.angle(weighted(kspace, centre)))
    image = exact_grappa.apply(model, kspace)
    assert_close(image, (turn * weighted(kspace, ramp)).real, 1e-5)
    n = case.responses(lambda samples: (turn * weighted(samples, ramp)).real)
    power = (n**2).sum(axis=0)
    assert_close(exact_grappa.part_variances(model), [power, 0 * power, 0 * power], 1e-4)
    expected = np.tensordot(n[:, VOXEL[0], VOXEL[1]], n, 1) / np.sqrt(power * power[VOXEL])
    assert_close(exact_grappa.voxel_correlation(model, VOXEL, kspace), [expected] * 2, 1e-4)
    for part, signs in {"real": 1, "magnitude": np.sign(image)}.items():
        spread = np.linalg.norm((signs * n)[:, REGION].mean(axis=1))
        found = exact_grappa.region_noise(model, REGION, kspace, part=part)
        assert found == pytest.approx(spread, rel=1e-4)
    with pytest.raises(ExactGrappaError, match="pass the k-space"):
        exact_grappa.voxel_correlation(model, VOXEL)


@pytest.mark.parametrize("flipped", [False, True])
def test_homodyne_gives_a_real_object_back(flipped):
    image = 5 + np.random.default_rng(0).uniform(size=(31, 4))
    kspace = fft(image * np.exp(0.4j), (0, 1))[None]
    kspace[:, slice(26, None) if flipped else slice(5)] = 0
    model = exact_grappa.fit(kspace, covariance=[[1]], combination=[1], partial_fourier="homodyne")
    assert_close(exact_grappa.apply(model, kspace), image, 1e-5)


def test_with_two_partial_axes_only_the_corners_are_lost():
    whole = fft(5 + np.random.default_rng(0).uniform(size=(9, 11, 4)), (0, 1, 2))
    covered = np.outer(np.arange(9) >= 2, np.arange(11) < 8)[..., None]
    kspace = (whole * covered * np.exp(0.4j))[None]
    model = exact_grappa.fit(kspace, covariance=[[1]], combination=[1], partial_fourier="homodyne")
    expected = ifft(whole * (covered | covered[::-1, ::-1]), (0, 1, 2))
    assert_close(exact_grappa.apply(model, kspace), expected.real, 1e-5)


def test_what_homodyne_refuses():
    with pytest.raises(ExactGrappaError, match="circular"):
        Case(circular=False, partial_fourier="homodyne")
    kspace = np.ones((1, 8, 4)) * (np.arange(8) >= 4)[:, None]
    with pytest.raises(ExactGrappaError, match="both sides of the centre along y"):
        exact_grappa.fit(kspace, covariance=[[1]], partial_fourier="homodyne")


def test_model_files_hold_the_weights(tmp_path):
    case, path = Case(filter="hann", partial_fourier="homodyne"), tmp_path / "model.npz"
    exact_grappa.save_model(case.model, path)
    results = [
        (exact_grappa.apply(model, case.kspace), maps.noise, maps.gfactor)
        for model in (case.model, exact_grappa.load_model(path))
        for maps in [exact_grappa.noise_maps(model)]
    ]
    for saved, loaded in zip(*results, strict=True):
        assert_close(loaded, saved, 1e-5)

    with np.load(path) as stored:
        arrays = dict(stored)
    assert "mask" not in arrays  # Or a reader of the plain format would give unfiltered maps.
    faults = {
        "readout_weights": np.arange(SAMPLES),
        "line_weights": np.zeros((1, LINES)),
        "support": ~arrays["support"],
    }
    for name, values in faults.items():
        np.savez(path, **{**arrays, name: values})
        with pytest.raises(ExactGrappaError, match=name):
            exact_grappa.load_model(path)
