"""The model: everything that fixes a reconstruction and its noise.

Calibration produces one `Model` for each volume. The image and the noise maps are both computed
from it, so the maps describe exactly that image. Its fields are sent between gadgets by name, and
are stored in model files.

A line is one readout, at a position (z, y) of k-space. A plane is one x, after the readout's FFT.
The support is the set of lines that the scan covers, whether acquired or filled.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from exact_grappa.core.arrays import Complexes, Ints, Reals
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.filters import filtered_readouts, readout_matrix
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling


class _PlaneNoise(NamedTuple):
    """How the noise of a line is spread over the planes, after the readout filter."""

    variance: Reals
    correlation: Correlation | None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Weights, combination and noise for one sampling mask.

    Get one from `fit` or `load_model`. Only `shape`, `acceleration` and `leakage` are public.
    """

    grid: Grid
    """The k-space matrix, and the voxels of the output."""
    sampling: Sampling
    """The acquired lines, their relative noise, and the support."""
    links: Links
    """The GRAPPA weights."""
    covariance: Complexes
    """(coil, coil): G = E[n n^H] of one k-space sample, after compression."""
    combination: Combination
    """How the coil images become one image."""
    pseudo_covariance: Complexes | None = None
    """(coil, coil): E[n n^T] of one k-space sample, after compression; zero if None."""
    compression: Complexes | None = None
    """(coil, physical coil), to be applied to the samples before anything else."""
    kernel_size: tuple[int, int, int] | None = None
    """The kernel's size along (x, y, z), where it is known."""
    profile: Reals | None = None
    """(x,): the factor on `covariance` in each plane, before any filter; 1 if None."""
    prescan_size: tuple[int, int] | None = None
    """If `covariance` is a sample covariance, its number of samples and of independent channels
    before compression. The maps correct the bias of a short prescan with them."""
    flat: bool = False
    """Whether a Python caller's arrays lack the z axis, or else the x axis. The Python API clears
    this before it hands the model to the core."""
    coil_axis: int = 0
    """The axis on which a Python caller's arrays have their coils."""
    correlation: Correlation | None = None
    """The correlation of a line's noise between planes, before any filter; none if None. The maps
    depend on it only if there are `readout_weights`."""
    leakage: float | None = None
    """Of a simultaneous slice from `fit`: the share of the others' signal that appears in it."""
    line_weights: Reals | None = None
    """(z, y): the factor of a filter or of homodyne on each line, after filling; 1 if None."""
    readout_weights: Reals | None = None
    """(kx,), symmetric: a filter's factor on each sample, before filling. `filtered` applies it."""
    phase_weights: Reals | None = None
    """(z, y): homodyne's factor on each line for a low-resolution image. The result is the real
    part in the phase of that image."""
    blip_phase: Reals | None = None
    """(z, y): the phase in radians that CAIPI blips give a simultaneous slice's own signal, on the
    lines as the links read them. Only the response needs it, and is unknown without it."""

    def __repr__(self) -> str:
        summary = f"{self.coils} coils, R_eff {self.acceleration:.2f}"
        if self.kernel_size:
            summary += ", kernel " + "x".join(map(str, self.kernel_size))
        return f"<Model {self.shape}: {summary}>"

    @property
    def shape(self) -> tuple[int, ...]:
        """The (z, y, x) of the image and the maps; two sizes if the k-space had three axes."""
        z, y, x = self.grid.shape
        if not self.flat:
            return z, y, x
        return (y, x) if z == 1 else (z, y)

    @property
    def acceleration(self) -> float:
        """The effective acceleration: lines in the support over acquired lines."""
        return self.sampling.acceleration

    @property
    def coils(self) -> int:
        """The number of coils, after compression."""
        return len(self.covariance)

    @property
    def homodyne(self) -> bool:
        """Whether the image is homodyne's real part, with a phase taken from the samples."""
        return self.phase_weights is not None

    @property
    def is_plain_transform(self) -> bool:
        """Whether every line of the support was acquired, and is kept as it is."""
        return not (self.sampling.missing.any() or len(self.links.target))

    def before_homodyne(self) -> "Model":
        """Return the linear model of the complex image, of which homodyne takes the real part.

        The real and the imaginary part of that image each have the noise of homodyne's result.
        """
        return replace(self, phase_weights=None) if self.homodyne else self

    @property
    def acquired_variance(self) -> Reals:
        """The factor on `covariance` in each plane of the lines as acquired, (x,)."""
        return np.ones(self.grid.planes) if self.profile is None else self.profile

    @property
    def plane_variance(self) -> Reals:
        """The factor on `covariance` in each plane of the `filtered` lines, (x,)."""
        return self._plane_noise.variance

    @property
    def plane_correlation(self) -> Correlation | None:
        """The correlation between the planes of the `filtered` lines, if there is any."""
        return self._plane_noise.correlation

    def readout_mixing(self) -> Reals | None:
        """Return how the readout filter mixes the noise of the planes, or None without a filter.

        The (x, x) matrix takes noise of unit variance in each plane to that of `filtered` lines.
        """
        if self.readout_weights is None:
            return None
        return readout_matrix(self.readout_weights) * np.sqrt(self.acquired_variance)

    @cached_property
    def _plane_noise(self) -> _PlaneNoise:
        mixing = self.readout_mixing()
        if mixing is None:
            return _PlaneNoise(self.acquired_variance, self.correlation)
        unfiltered = self.correlation
        if unfiltered is None:
            unfiltered = Correlation(np.eye(len(mixing), dtype=complex))
        covariance = mixing @ unfiltered.matrix @ mixing.T
        variance = covariance.diagonal().real.copy()
        correlation = covariance / np.sqrt(np.outer(variance, variance))
        return _PlaneNoise(variance, replace(unfiltered, matrix=correlation))

    @property
    def line_power(self) -> Reals:
        """The square of each line's weight, (z, y); 0 outside the support."""
        weights = 1.0 if self.line_weights is None else self.line_weights
        return self.sampling.support * weights**2

    @property
    def full_share(self) -> float:
        """The variance of a fully sampled scan's image, over m^T G conj(m) for the combination m.

        It is the mean of `line_power` over the matrix, times the acquired lines' mean variance.
        """
        power, mask = self.line_power, self.sampling.mask
        weights = power[mask] if power[mask].any() else None
        return float(power.mean() * np.average(self.sampling.variance[mask], weights=weights))

    def noise_feeds(self, kept: Ints) -> tuple[Ints, Reals]:
        """Return where the noise of each link comes from, and how much of it reaches the image.

        Args:
            kept: The (z, y) of the acquired lines that no link rewrites, (line, 2). Each counts as
                one more link, from itself to itself, after the model's own links.

        Returns:
            Each link's source, as an index into the flattened (z, y) matrix. Then the source's
            relative standard deviation, times the target's weight and the unitary FFT's scale.
        """
        mask = self.sampling.mask
        sources = np.vstack([self.links.source, kept]) @ np.array([mask.shape[1], 1])
        deviation = np.sqrt(self.sampling.variance.ravel()[sources] / mask.size)
        if self.line_weights is not None:
            targets = np.vstack([self.links.target, kept])
            deviation *= self.line_weights[tuple(targets.T)]
        return sources, deviation

    def filtered(self, lines: Lines, phase: Reals | None = None) -> Lines:
        """Return the lines with the `readout_weights` applied, if there are any.

        Args:
            lines: The acquired lines.
            phase: The phase that EPI's ghost correction gave the lines, (z, y, x) in radians. The
                filter acts before it. It defaults to the phase in `correlation`.
        """
        if self.readout_weights is None:
            return lines
        if phase is None and self.correlation is not None:
            phase = self.correlation.phase
        return filtered_readouts(lines, self.readout_weights, phase)
