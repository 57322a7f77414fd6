"""The fit of the weights."""

import numpy as np
import pytest

import exact_grappa
from exact_grappa.core.grappa.fitting import gram
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.oracle import random_covariance
from tests.support.running import assert_close


@pytest.mark.parametrize("pair_bytes", [0, 2**20], ids=["by plane", "by pairs of lines"])
def test_weights_solve_the_regularized_least_squares_problem(monkeypatch, pair_bytes):
    """The reference builds the textbook calibration matrix in k-space, on whitened channels."""
    monkeypatch.setattr(gram, "_MOST_PAIR_BYTES", pair_bytes)
    rng = np.random.default_rng(0)
    coils, block = 3, rng.standard_normal((3, 1, 12, 9, 2)) @ [1, 1j]
    covariance, mask = random_covariance(coils), np.arange(15)[None] % 2 == 0
    model = exact_grappa.fit(
        np.ones((coils, 1, 15, 9)),
        mask,
        covariance=covariance,
        calibration=block,
        regularization=0.1,
        kernel="3x3x1",
        combine="sos",
    )
    colour = np.linalg.cholesky(covariance)
    white = np.einsum("ij,jyx->yxi", np.linalg.inv(colour), block[:, 0])
    columns = [np.roll(white[y : y + 10], 1 - tap, axis=1) for y in (0, 2) for tap in range(3)]
    energy = np.convolve((abs(white) ** 2).sum(axis=(1, 2)), np.ones(3), "valid")[:, None, None]
    matrix = (np.concatenate(columns, axis=2) / np.sqrt(energy)).reshape(90, -1)
    wanted = (white[1:11] / np.sqrt(energy)).reshape(90, -1)
    normal = matrix.conj().T @ matrix
    normal += 0.1 * np.trace(normal) / len(normal) * np.eye(len(normal))
    solution = np.linalg.solve(normal, matrix.conj().T @ wanted)
    expected = colour @ solution.reshape(2, 3, coils, coils).swapaxes(2, 3) @ np.linalg.inv(colour)
    links = model.links
    side = (links.source[:, 1] > links.target[:, 1]).astype(int)
    assert_close(links.weights[links.kernel], expected[side], 1e-5)
    hat = matrix @ np.linalg.solve(normal, matrix.conj().T)
    assert links.determined == pytest.approx(np.trace(hat).real / len(normal), rel=1e-5)


@pytest.mark.parametrize("plane", [30, 31])
def test_a_subset_of_planes_still_meets_a_thin_object(monkeypatch, plane):
    monkeypatch.setattr(gram, "_GRAM_FLOPS", 1)
    monkeypatch.setattr(gram, "_MOST_PAIR_BYTES", 0)
    scan = Simulation((64, 32, 1), 8, "2x1", (12, 1))
    hybrid = np.fft.ifft(np.fft.ifftshift(scan.kspace(), 3))
    hybrid[..., np.arange(64) != (plane - 32) % 64] = 0
    kspace = np.fft.fftshift(np.fft.fft(hybrid), 3)
    full, half = (
        abs(exact_grappa.apply(exact_grappa.fit(kspace, mask, covariance=np.eye(8)), kspace))
        for mask in (np.ones_like(scan.mask), scan.mask)
    )
    assert np.linalg.norm(half - full) < 0.03 * np.linalg.norm(full)


def test_an_underdetermined_fit_is_regularized_with_a_warning():
    scan = Simulation((6, 16, 12), 16, "2x2", (3, 3))
    arguments = {"covariance": np.eye(16), "calibration": scan.acs}
    with pytest.warns(exact_grappa.ExactGrappaWarning, match="too small to determine"):
        asked, floor = (
            exact_grappa.fit(scan.kspace(), scan.mask, regularization=weight, **arguments)
            for weight in (0, 1e-3)
        )
    np.testing.assert_array_equal(asked.links.weights, floor.links.weights)
