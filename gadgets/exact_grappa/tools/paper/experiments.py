"""The experiments of Rabanillo-Viloria et al. (arXiv 1803.03103), on this package's phantom."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.fft

import exact_grappa
from exact_grappa.common.diagnostics import Report, warning
from exact_grappa.core.arrays import Bools, Complexes, Reals, centred, ratio
from exact_grappa.core.covariance.mad import estimate_covariance
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace import patterns
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.tools.foreground import inside_object
from exact_grappa.tools.paper.image_space import image_space_gfactor
from exact_grappa.tools.paper.monte_carlo import monte_carlo
from exact_grappa.tools.simulate.phantom import phantom
from exact_grappa.tools.simulate.simulation import Simulation, complex_noise
from exact_grappa.tools.verify.agreement import Agreement
from exact_grappa.tools.verify.replicas import noise_at_unit_g

_ACS = (8, 4)
_PLANE_ACS = (24, 24)
"""A single ky-kz plane has no readout to add equations, so 8 x 4 lines cannot fit a kernel."""
_LEAST_PLANES = 16
_PATTERNS = {
    "CAIPI-Rect": ("caipi", False),
    "CAIPI-Ellip": ("caipi", True),
    "CAIPI-VD": ("vd", True),
    "Random": ("random", False),
}
_FOURFOLD = {"Rectangular": "2x2", "CAIPIRINHA": "caipi:2x2:1", "Random": "random:4"}


@dataclass(frozen=True)
class Scale:
    """The sizes of the experiments. Matrices are (x, y, z)."""

    matrix: tuple[int, int, int]
    fourfold_matrix: tuple[int, int, int]
    coils: int
    replicas: int


FULL = Scale((60, 60, 32), (64, 64, 36), coils=32, replicas=4000)
QUICK = Scale((24, 24, 16), (32, 32, 20), coils=8, replicas=200)


@dataclass(frozen=True, eq=False)
class Case:
    """One sampling pattern's results."""

    name: str
    figures: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Any] = field(default_factory=dict)
    """The (z, y) mask, and (z, y, x) maps."""
    agreement: Agreement | None = None


def _noisy(scan: Simulation) -> Complexes:
    """Return one fully sampled realization, (coil, z, y, x)."""
    z, y, x = scan.shape
    noise = complex_noise((z, scan.coils, y * x), scan.covariance, np.random.default_rng(scan.seed))
    return scan.kspace() + noise.swapaxes(0, 1).reshape(-1, z, y, x)


def _image_space_errors(
    model: Model, exact: Reals, inside: Bools, pattern: str, acs: Bools
) -> dict[str, float]:
    """Return the mean and the largest relative error of each image-space formula that applies."""
    mask = model.sampling.mask
    formulas: dict[str, Reals] = {}
    if pattern == "vd":
        radius = np.hypot(*np.ix_(*(centred(size) / size for size in mask.shape)))
        inner = radius <= radius[mask & ~patterns.lattice(mask.shape, 1, 3, 1)].max()
        lattices = [mask & ~acs & inner, mask & ~acs & ~inner]
        formulas["by_region"] = image_space_gfactor(model, lattices, acs)
    elif not pattern.startswith("random"):
        lattice = patterns.parse_pattern(pattern, mask.shape).mask
        formulas["one_kernel"] = image_space_gfactor(model, [lattice], None)
        formulas["by_region"] = image_space_gfactor(model, [lattice & ~acs], acs)
    figures = {}
    for name, gfactor in formulas.items():
        error = ratio(gfactor, exact, otherwise=1)[inside] - 1
        figures[f"{name}_mean_error"] = float(error.mean())
        figures[f"{name}_worst_error"] = float(error[abs(error).argmax()])
    return figures


def _summary(model: Model, gfactor: Reals, inside: Bools) -> dict[str, float]:
    return {
        "acceleration": model.acceleration,
        "mean_g": float(gfactor[inside].mean()),
        "g_95": float(np.percentile(gfactor[inside], 95)),
    }


@dataclass(frozen=True)
class Experiments:
    """Runs the experiments with one regularization and seed."""

    regularization: float
    seed: int
    report: Report

    def _fit(self, name: str, kspace: Complexes, mask: Bools, **options: Any) -> Model:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", exact_grappa.ExactGrappaWarning)
            model = exact_grappa.fit(
                kspace, mask, support="rectangle", regularization=self.regularization, **options
            )
        for found in caught:
            self.report(warning("experiment", f"{name}: {found.message}"))
        return model

    def against_monte_carlo(self, scale: Scale) -> list[Case]:
        """Compare the exact g of the paper's four patterns with that of Monte Carlo replicas."""
        base = Simulation(scale.matrix, scale.coils, calibration=_ACS, seed=self.seed)
        kspace, inside = _noisy(base), phantom(base.shape) != 0
        scans = [replace(base, pattern=name, ellipse=oval) for name, oval in _PATTERNS.values()]
        known = {"covariance": base.covariance, "kernel": "3x3x3"}
        models = [
            self._fit(name, kspace, scan.mask, calibration=scan.acs, **known)
            for name, scan in zip(_PATTERNS, scans, strict=True)
        ]
        exact = [exact_grappa.noise_maps(model).gfactor for model in models]
        implied = [g * noise_at_unit_g(model) for g, model in zip(exact, models, strict=True)]
        tallies = monte_carlo(models, implied, scale.replicas, self.seed)
        return [
            Case(
                name,
                _summary(model, g, inside)
                | _image_space_errors(model, g, inside, scan.pattern, scan.acs),
                {"mask": scan.mask, "exact": g, "monte_carlo": (g * tally.ratio).astype(g.dtype)},
                tally.agreement(),
            )
            for name, scan, model, g, tally in zip(
                _PATTERNS, scans, models, exact, tallies, strict=True
            )
        ]

    def fourfold_on_phantom(self, scale: Scale) -> list[Case]:
        """Run `fourfold` on the phantom, and say how near its estimated noise came to the truth."""
        scan = Simulation(scale.fourfold_matrix, scale.coils, seed=self.seed)
        return self.fourfold(_noisy(scan), scan.covariance)

    def fourfold(self, kspace: Complexes, truth: Complexes | None = None) -> list[Case]:
        """Compare three patterns at R = 4, cut from fully sampled (coil, z, y, x) k-space."""
        shape = kspace.shape[1], kspace.shape[2]
        flat = kspace.shape[3] < _LEAST_PLANES
        acs = patterns.acs_mask(shape, *(_PLANE_ACS if flat else _ACS), False)
        covariance = _estimated_covariance(kspace.swapaxes(2, 3) if flat else kspace)
        coil_images = scipy.fft.ifftn(kspace, axes=(1, 2, 3), norm="ortho")
        body = scipy.fft.fftshift(np.linalg.norm(coil_images, axis=0))
        inside = inside_object(body)
        cases = []
        for name, pattern in _FOURFOLD.items():
            mask = patterns.parse_pattern(pattern, shape, self.seed).mask | acs
            model = self._fit(name, kspace, mask, covariance=covariance, calibration=acs)
            maps, image = exact_grappa.noise_maps(model), abs(exact_grappa.apply(model, kspace))
            figures = _summary(model, maps.gfactor, inside)
            figures |= _image_space_errors(model, maps.gfactor, inside, pattern, acs)
            error = np.linalg.norm((image - body)[inside]) / np.linalg.norm(body[inside])
            figures["image_error"] = float(error)
            if truth is not None:
                true = exact_grappa.noise_maps(replace(model, covariance=truth))
                for kind in ("gfactor", "noise"):
                    quotient = getattr(maps, kind)[inside] / getattr(true, kind)[inside]
                    figures[f"estimated_{kind}_error"] = float(quotient.mean() - 1)
            cases.append(Case(name, figures, {"mask": mask, "exact": maps.gfactor, "image": image}))
        return cases


def _estimated_covariance(kspace: Complexes) -> Complexes:
    """Return the wavelet MAD estimate from fully sampled (coil, z, y, x) k-space."""
    mask = np.ones(kspace.shape[1:3], bool)
    return estimate_covariance(Lines.from_kspace(kspace, mask), Sampling.plain(mask))
