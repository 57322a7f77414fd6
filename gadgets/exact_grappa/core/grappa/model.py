"""Everything that fixes a reconstruction and its noise."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.kspace.grid import Grid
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
    """Between the planes; none if None. No map depends on it."""
    leakage: float | None = None
    """Of a simultaneous slice from `fit`: the share of the others' signal that appears in it."""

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
    def plane_variance(self) -> Reals:
        """The `profile`, or ones, (x,)."""
        return np.ones(self.grid.planes) if self.profile is None else self.profile

    @property
    def coils(self) -> int:
        """The number of channels, after compression."""
        return len(self.covariance)
