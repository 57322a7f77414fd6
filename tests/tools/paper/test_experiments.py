"""The experiments command, and the two shortcuts behind its numbers."""

import json
import warnings

import matplotlib.image
import numpy as np
import pytest

import exact_grappa as eg
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace import patterns
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.tools.paper import experiments
from exact_grappa.tools.paper.image_space import image_space_gfactor
from exact_grappa.tools.paper.monte_carlo import DRAWS, SharedDraws
from exact_grappa.tools.simulate.simulation import Simulation
from exact_grappa.tools.verify.replicas import noise_lines
from tests.support.commands import call, names_in
from tests.support.dense import gaussian, random_model
from tests.support.running import assert_close


def test_shared_draws_are_the_chain_s_reconstruction():
    model = random_model(patterns.random((6, 7), 2, seed=0), 10, taps=5)
    rng, positions = np.random.default_rng(0), np.argwhere(model.sampling.mask)
    variance = np.ones(len(positions))
    draws = [
        noise_lines(positions, variance, np.ones(3), model.covariance, rng) for _ in range(DRAWS)
    ]
    for replica, image in enumerate(SharedDraws(model, 3).images(draws)):
        planes = np.array([draws[x % DRAWS].slab(slice(None))[replica] for x in range(10)])
        assert_close(image, reconstruct_image(model, Lines(positions, (planes,))), 1e-5)


@pytest.mark.parametrize("lattice", [(2, 2, 0), (2, 2, 1), (1, 3, 1)])
def test_the_image_space_formula_is_exact_for_an_endless_lattice(lattice):
    mask = patterns.lattice((6, 12), *lattice)
    endless, bounded = (random_model(mask, 5, wrap=wrap) for wrap in (True, False))
    assert_close(image_space_gfactor(endless, [mask], None), eg.noise_maps(endless).gfactor, 1e-5)
    error = image_space_gfactor(bounded, [mask], None) / eg.noise_maps(bounded).gfactor - 1
    assert abs(error).max() > 0.01


def test_by_region_a_full_scan_has_unit_g():
    mask = np.ones((3, 4), bool)
    assert_close(image_space_gfactor(random_model(mask, 2), [], mask), np.ones((3, 4, 2)), 1e-12)


def test_quick_run(tmp_path, monkeypatch):
    small = experiments.ExperimentSizes((12, 16, 12), (16, 16, 12), coils=6, replicas=105)
    monkeypatch.setattr(experiments, "QUICK", small)
    done = call("experiments", "--quick", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert sorted(names_in(tmp_path)) == [
        "fourfold.png",
        "maps.npz",
        "monte_carlo.png",
        "results.json",
    ]
    assert matplotlib.image.imread(tmp_path / "monte_carlo.png").std() > 0.1
    results = json.loads((tmp_path / "results.json").read_text())
    assert list(results["monte_carlo"]) == ["CAIPI-Rect", "CAIPI-Ellip", "CAIPI-VD", "Random"]
    with np.load(tmp_path / "maps.npz") as arrays:
        for name, figures in results["monte_carlo"].items():
            seen, exact = (
                arrays[f"monte_carlo/{name}/{kind}"] for kind in ("monte_carlo", "exact")
            )
            assert figures["agrees"] and name in done.stdout
            assert np.std(seen / exact) == pytest.approx(0.5 / 105**0.5, rel=0.15)
    mean_g = {name: figures["mean_g"] for name, figures in results["fourfold"].items()}
    assert max(mean_g, key=mean_g.get) == "Random"

    again = call("experiments", "--quick", "--out", tmp_path)
    assert again.returncode == 2
    assert "--force" in again.stderr


@pytest.fixture
def plane():
    """One ky-kz plane, (coil, z, y, 1)."""
    kspace = Simulation((1, 36, 32), coils=4).kspace()
    return (kspace + gaussian(np.random.default_rng(0), *kspace.shape)).astype(np.complex64)


def test_a_warning_of_a_fit_keeps_its_code(plane, monkeypatch):
    coded = eg.ExactGrappaWarning("with a code")
    coded.code = "some-code"
    real_fit = eg.fit

    def warning_fit(*arguments, **options):
        warnings.warn(coded, stacklevel=1)
        return real_fit(*arguments, **options)

    monkeypatch.setattr(eg, "fit", warning_fit)
    reported = []
    experiments.Experiments(1e-3, 0, reported.append).fourfold(plane)
    assert (reported[0].code, reported[0].text) == ("some-code", "Rectangular: with a code")


def write_cfl(folder, kspace, header=None):
    sizes = " ".join(map(str, kspace.shape[::-1]))
    (folder / "k.hdr").write_text(header or f"# Dimensions\n{sizes} 1\n")
    kspace.tofile(folder / "k.cfl")
    return folder / "k.cfl"


def test_cfl_prints_numbers_only(tmp_path, plane, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = call("experiments", "--cfl", write_cfl(tmp_path, plane))
    assert done.returncode == 0, done.stderr
    assert sorted(names_in(tmp_path)) == ["k.cfl", "k.hdr"]
    row = next(line for line in done.stdout.splitlines() if line.startswith("image error"))
    assert all(0 < float(cell.rstrip("%")) < 25 for cell in row.split()[-3:])


@pytest.mark.parametrize(
    ("change", "header", "says"),
    [
        (lambda k: k, "1 36 32 4", "not a BART header"),
        (lambda k: k, "# Dimensions\n1 36 32 2 2", "further axes"),
        (lambda k: k[:, :8], None, "32 or more lines"),
        (lambda k: k[:3], "# Dimensions\n1 36 32 4", "its header promises"),
        (lambda k: k * np.float32("nan"), None, "NaN"),
        (lambda k: k * (np.arange(36) % 2 == 0)[:, None], None, "50% of its lines are 0"),
    ],
)
def test_a_bad_cfl_is_refused(tmp_path, plane, change, header, says):
    done = call("experiments", "--cfl", write_cfl(tmp_path, change(plane), header))
    assert done.returncode == 1
    assert says in done.stderr
