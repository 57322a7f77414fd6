"""Run the experiments of Rabanillo-Viloria et al. (arXiv 1803.03103).

The first experiment compares the exact g of four sampling patterns with Monte Carlo. The second,
called *fourfold* here, compares three patterns at R = 4, with the noise estimated from the data.
This package's phantom stands in for the paper's data, so the g values are not the paper's.
docs/method/validation.md gives the results, and lists the other differences.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

import exact_grappa
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.core.arrays import Bools, Complexes, Reals
from exact_grappa.core.covariance.mad import mad_covariance
from exact_grappa.core.foreground import MapSummary, inside_object
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace import patterns
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.tools.paper.image_space import image_space_errors
from exact_grappa.tools.paper.monte_carlo import monte_carlo
from exact_grappa.tools.simulate.phantom import phantom
from exact_grappa.tools.simulate.simulation import Simulation, complex_noise
from exact_grappa.tools.verify.agreement import Agreement
from exact_grappa.tools.verify.replicas import noise_at_unit_g


class _PaperPattern(NamedTuple):
    """A pattern of the first experiment: the paper's name for it, and how to simulate it."""

    name: str
    pattern: str
    elliptical_acs: bool


_MONTE_CARLO_PATTERNS = (
    _PaperPattern("CAIPI-Rect", "caipi", elliptical_acs=False),
    _PaperPattern("CAIPI-Ellip", "caipi", elliptical_acs=True),
    _PaperPattern("CAIPI-VD", "vd", elliptical_acs=True),
    _PaperPattern("Random", "random", elliptical_acs=False),
)
_FOURFOLD_PATTERNS = {"Rectangular": "2x2", "CAIPIRINHA": "caipi:2x2:1", "Random": "random:4"}
"""The patterns of the second experiment: the paper's name for each, and the simulator's."""
_PAPER_ACS = (8, 4)
"""The ACS lines along (y, z) in both of the paper's experiments."""
_SHORT_READOUT_ACS = (24, 24)
"""Takes its place for data such as a single ky-kz plane. There the readout adds few equations, so
8 x 4 lines cannot determine a kernel."""
_LEAST_FULL_READOUT = 16
"""In samples. It separates volumes, which get the paper's ACS, from one or a few ky-kz planes."""


@dataclass(frozen=True)
class ExperimentSizes:
    """The sizes of both experiments.

    Attributes:
        matrix: The (x, y, z) of the comparison with Monte Carlo.
        fourfold_matrix: The (x, y, z) of the comparison of patterns at R = 4.
        coils: The number of simulated coils.
        replicas: The number of Monte Carlo replicas.
    """

    matrix: tuple[int, int, int]
    fourfold_matrix: tuple[int, int, int]
    coils: int
    replicas: int


FULL = ExperimentSizes((60, 60, 32), (64, 64, 36), coils=32, replicas=4000)
"""As many coils and replicas as in the paper. The run takes minutes."""
QUICK = ExperimentSizes((24, 24, 16), (32, 32, 20), coils=8, replicas=200)
"""For `--quick`: a short run, whose Monte Carlo errors are larger."""


@dataclass(frozen=True, eq=False)
class PatternResult:
    """What an experiment found for one sampling pattern.

    Attributes:
        name: The paper's name for the pattern.
        figures: Single numbers, under their names in results.json, such as "mean_g".
        arrays: The (z, y) "mask" and the (z, y, x) "exact" g. The first experiment adds the
            "monte_carlo" g, and the second adds the magnitude "image".
        agreement: The verdict of the Monte Carlo replicas, in the first experiment.
    """

    name: str
    figures: dict[str, float]
    arrays: dict[str, Any]
    agreement: Agreement | None = None


@dataclass(frozen=True)
class Experiments:
    """Runs the experiments.

    Attributes:
        regularization: One Tikhonov weight for every fit.
        seed: Fixes the noise and the random masks.
        report: Is told the warnings of each fit.
    """

    regularization: float
    seed: int
    report: Report

    def against_monte_carlo(self, sizes: ExperimentSizes) -> list[PatternResult]:
        """Compare the exact g of the paper's four patterns with that of Monte Carlo replicas.

        Each model is fitted once, to one noisy scan, and is given the true noise covariance.
        """
        simulation = Simulation(sizes.matrix, sizes.coils, calibration=_PAPER_ACS, seed=self.seed)
        kspace = _noisy_kspace(simulation)
        inside = phantom(simulation.shape) != 0

        scans, models = [], []
        for name, pattern, elliptical_acs in _MONTE_CARLO_PATTERNS:
            scan = replace(simulation, pattern=pattern, ellipse=elliptical_acs)
            scans.append(scan)
            models.append(
                self._fit(name, kspace, scan.mask, scan.acs, simulation.covariance, kernel="3x3x3")
            )
        gfactors = [exact_grappa.noise_maps(model).gfactor for model in models]
        # The replicas are to test g itself, so they meet the noise map that g implies.
        implied_noise = [
            gfactor * noise_at_unit_g(model)
            for gfactor, model in zip(gfactors, models, strict=True)
        ]
        tallies = monte_carlo(models, implied_noise, sizes.replicas, self.seed)

        results = []
        for paper_pattern, scan, model, gfactor, tally in zip(
            _MONTE_CARLO_PATTERNS, scans, models, gfactors, tallies, strict=True
        ):
            figures = _gfactor_figures(model, gfactor, inside)
            figures |= image_space_errors(model, gfactor, inside, scan.pattern, scan.acs)
            measured_gfactor = (gfactor * tally.ratio).astype(gfactor.dtype)
            arrays = {"mask": scan.mask, "exact": gfactor, "monte_carlo": measured_gfactor}
            results.append(PatternResult(paper_pattern.name, figures, arrays, tally.agreement()))
        return results

    def fourfold_on_phantom(self, sizes: ExperimentSizes) -> list[PatternResult]:
        """Run `fourfold` on the simulated phantom, whose true noise covariance is known."""
        simulation = Simulation(sizes.fourfold_matrix, sizes.coils, seed=self.seed)
        return self.fourfold(_noisy_kspace(simulation), simulation.covariance)

    def fourfold(
        self, kspace: Complexes, true_covariance: Complexes | None = None
    ) -> list[PatternResult]:
        """Compare three patterns at R = 4, with the noise covariance estimated from the data.

        Args:
            kspace: A fully sampled scan, (coil, z, y, x), from which each pattern is cut.
            true_covariance: The (coil, coil) covariance of its noise, if that is known. The
                figures then also say how far the estimate moves the maps.
        """
        _coils, lines_z, lines_y, readout = kspace.shape
        mask_shape = lines_z, lines_y
        if readout < _LEAST_FULL_READOUT:
            acs = patterns.acs_mask(mask_shape, *_SHORT_READOUT_ACS, False)
            # For the estimate, ky takes the place of the short readout.
            covariance = _estimated_covariance(kspace.swapaxes(2, 3))
        else:
            acs = patterns.acs_mask(mask_shape, *_PAPER_ACS, False)
            covariance = _estimated_covariance(kspace)
        reference = _root_sum_of_squares(kspace)
        inside = inside_object(reference)

        results = []
        for name, pattern in _FOURFOLD_PATTERNS.items():
            mask = patterns.parse_pattern(pattern, mask_shape, self.seed).mask | acs
            model = self._fit(name, kspace, mask, acs, covariance)
            maps = exact_grappa.noise_maps(model)
            image = abs(exact_grappa.apply(model, kspace))

            figures = _gfactor_figures(model, maps.gfactor, inside)
            figures |= image_space_errors(model, maps.gfactor, inside, pattern, acs)
            error_norm = np.linalg.norm((image - reference)[inside])
            figures["image_error"] = float(error_norm / np.linalg.norm(reference[inside]))
            if true_covariance is not None:
                true_maps = exact_grappa.noise_maps(replace(model, covariance=true_covariance))
                figures |= _estimation_errors(maps, true_maps, inside)
            arrays = {"mask": mask, "exact": maps.gfactor, "image": image}
            results.append(PatternResult(name, figures, arrays))
        return results

    def _fit(
        self,
        name: str,
        kspace: Complexes,
        mask: Bools,
        acs: Bools,
        covariance: Complexes,
        kernel: str | None = None,
    ) -> Model:
        """Fit a model through the public API, and report its warnings under the pattern's name."""
        with warnings.catch_warnings(record=True) as records:
            warnings.simplefilter("always", exact_grappa.ExactGrappaWarning)
            model = exact_grappa.fit(
                kspace,
                mask,
                calibration=acs,
                covariance=covariance,
                kernel=kernel,
                support="rectangle",
                regularization=self.regularization,
            )
        for record in records:
            message = record.message
            self.report(warning(getattr(message, "code", "experiment"), f"{name}: {message}"))
        return model


def _noisy_kspace(simulation: Simulation) -> Complexes:
    """Return the fully sampled k-space with one draw of noise, (coil, z, y, x)."""
    z, y, x = simulation.shape
    rng = np.random.default_rng(simulation.seed)
    noise = complex_noise((z, simulation.coils, y * x), simulation.covariance, rng)
    return simulation.kspace() + noise.swapaxes(0, 1).reshape(-1, z, y, x)


def _estimated_covariance(kspace: Complexes) -> Complexes:
    """Estimate the noise covariance of fully sampled (coil, z, y, x) k-space, as the paper does.

    The estimate rests on the median absolute deviation (MAD) of the finest wavelet coefficients.
    """
    every_line = np.ones(kspace.shape[1:3], bool)
    return mad_covariance(Lines.from_kspace(kspace, every_line), Sampling.plain(every_line))


def _root_sum_of_squares(kspace: Complexes) -> Reals:
    """Return the (z, y, x) magnitude image of fully sampled (coil, z, y, x) k-space."""
    coil_images = scipy.fft.ifftn(kspace, axes=(1, 2, 3), norm="ortho")
    return scipy.fft.fftshift(np.linalg.norm(coil_images, axis=0))


def _gfactor_figures(model: Model, gfactor: Reals, inside: Bools) -> dict[str, float]:
    g = MapSummary.of(gfactor[inside])
    return {"acceleration": model.acceleration, "mean_g": g.mean, "g_95": g.percentile_95}


def _estimation_errors(estimated: NoiseMaps, true: NoiseMaps, inside: Bools) -> dict[str, float]:
    """Return the mean relative error, in the object, of maps from an estimated covariance."""

    def mean_error(estimated_map: Reals, true_map: Reals) -> float:
        return float((estimated_map[inside] / true_map[inside]).mean() - 1)

    return {
        "estimated_gfactor_error": mean_error(estimated.gfactor, true.gfactor),
        "estimated_noise_error": mean_error(estimated.noise, true.noise),
    }
