"""Everything that fixes a reconstruction and its noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.filters import filtered_readouts, readout_matrix
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Weights, combination and noise for one sampling mask.

    Get one from `fit` or `load_model`. Only `shape`, `acceleration` and `leakage` are public.
    """

    grid: Grid
    sampling: Sampling
    links: Links
    covariance: Complexes
    """(coil, coil): E[n n^H] of one k-space sample, after compression."""
    combination: Combination
    pseudo_covariance: Complexes | None = None
    """(coil, coil): E[n n^T], after compression; zero if None."""
    compression: Complexes | None = None
    """(coil, physical coil), to be applied to the samples before anything else."""
    kernel_size: tuple[int, int, int] | None = None
    """The kernel's (x, y, z), where it is known."""
    profile: Reals | None = None
    """(x,): the factor on `covariance` in each plane; 1 if None."""
    prescan_size: tuple[int, int] | None = None
    """The samples and the channels, before compression, if `covariance` is a sample covariance."""
    flat: bool = False
    """Whether a Python caller's arrays lack z, or else x. The core gets it cleared."""
    coil_axis: int = 0
    """Where that caller's arrays have their coils."""
    correlation: Correlation | None = None
    """Between the planes; none if None. The maps depend on it only through `readout_weights`."""
    leakage: float | None = None
    """Of a simultaneous slice from `fit`: the share of the others' signal that appears in it."""
    line_weights: Reals | None = None
    """(z, y): the factor on each line after filling; 1 if None."""
    readout_weights: Reals | None = None
    """(kx,), symmetric: the factor on each sample before filling. `filtered` applies it."""
    phase_weights: Reals | None = None
    """(z, y): for homodyne. The image is the real part, in the phase that these weights give."""

    def __repr__(self) -> str:
        kernel = f", kernel {'x'.join(map(str, self.kernel_size))}" if self.kernel_size else ""
        return f"<Model {self.shape}: {self.coils} coils, R_eff {self.acceleration:.2f}{kernel}>"

    @property
    def shape(self) -> tuple[int, ...]:
        """The (z, y, x) of the image and the maps; two sizes if the k-space had three axes."""
        z, y, x = self.grid.shape
        return (z, y, x) if not self.flat else (y, x) if z == 1 else (z, y)

    @property
    def acceleration(self) -> float:
        """The effective acceleration: lines in the support over acquired lines."""
        return self.sampling.acceleration

    @property
    def homodyne(self) -> bool:
        """Whether the image is real, with its phase taken from the samples."""
        return self.phase_weights is not None

    def before_homodyne(self) -> "Model":
        """Return the linear model of the complex image. Each of its parts has homodyne's noise."""
        return replace(self, phase_weights=None) if self.homodyne else self

    @property
    def acquired_variance(self) -> Reals:
        """The `profile`, or ones, (x,)."""
        return np.ones(self.grid.planes) if self.profile is None else self.profile

    def readout_mixing(self) -> Reals | None:
        """Return the (x, x) matrix from unit noise in each plane to that of the filtered lines."""
        if self.readout_weights is None:
            return None
        return readout_matrix(self.readout_weights) * np.sqrt(self.acquired_variance)

    @cached_property
    def _plane_noise(self) -> tuple[Reals, Correlation | None]:
        mixing = self.readout_mixing()
        if mixing is None:
            return self.acquired_variance, self.correlation
        before = self.correlation or Correlation(np.eye(len(mixing), dtype=complex))
        covariance = mixing @ before.matrix @ mixing.T
        variance = covariance.diagonal().real.copy()
        return variance, replace(before, matrix=covariance / np.sqrt(np.outer(variance, variance)))

    @property
    def plane_variance(self) -> Reals:
        """The factor on `covariance` in each plane of the `filtered` lines, (x,)."""
        return self._plane_noise[0]

    @property
    def plane_correlation(self) -> Correlation | None:
        """The correlation between those planes."""
        return self._plane_noise[1]

    @property
    def line_power(self) -> Reals:
        """The squared weight of each line, (z, y); 0 outside the support."""
        weights = 1.0 if self.line_weights is None else self.line_weights
        return self.sampling.support * weights**2

    @property
    def full_share(self) -> float:
        """var_full over m^T G conj(m): the mean of w^2, times the lines' mean variance."""
        power, mask = self.line_power, self.sampling.mask
        by_line = power[mask] if power[mask].any() else None
        return float(power.mean() * np.average(self.sampling.variance[mask], weights=by_line))

    def feeds(self, kept: Ints) -> tuple[Ints, Reals]:
        """Return the flat source line of each link, and the noise that it brings, both (link,).

        The (line, 2) `kept` lines follow the links, and each feeds itself.
        """
        mask = self.sampling.mask
        sources = np.vstack([self.links.source, kept]) @ np.array([mask.shape[1], 1])
        deviation = np.sqrt(self.sampling.variance.ravel()[sources] / mask.size)
        if self.line_weights is not None:
            deviation *= self.line_weights[tuple(np.vstack([self.links.target, kept]).T)]
        return sources, deviation

    def filtered(self, lines: Lines, phase: Reals | None = None) -> Lines:
        """Apply the `readout_weights`. The lines' (z, y, x) `phase` defaults to the model's."""
        if self.readout_weights is None:
            return lines
        if phase is None and self.correlation:
            phase = self.correlation.phase
        return filtered_readouts(lines, self.readout_weights, phase)

    @property
    def coils(self) -> int:
        """The number of channels, after compression."""
        return len(self.covariance)
