"""The exact g-factor and noise maps (Rabanillo-Viloria et al., arXiv 1803.03103)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.arrays import Complexes, Reals, ratio
from exact_grappa.core.coils.combination import Slab
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.bias import corrected, plane_factors
from exact_grappa.core.propagation.lags import lag_matrices

_MOST_CANCELLATION = 100
"""Where a variance is this much smaller than its terms, single precision is not trusted."""


@dataclass(frozen=True, eq=False)
class Maps:
    """Noise maps, each (z, y, x) float32. All are 0 in a voxel whose combination is 0."""

    gfactor: Reals
    noise: Reals
    """The standard deviation of the real or the imaginary part, sqrt(E|n|^2 / 2)."""
    effective_variance: Reals | None = None
    """With combine=sos: the variance, in each real part, of the matching noncentral chi."""
    effective_coils: Reals | None = None
    """With combine=sos: the number of coils of that distribution."""


class Propagator:
    """Evaluates m^T S(r) conj(m) for any combination, in units of each plane's `levels`."""

    def __init__(self, model: Model, dtype: DTypeLike) -> None:
        self.model = model
        self.lags = lag_matrices(model, dtype).oriented(model.grid)
        self.levels = self.lags.level * plane_factors(model)
        inner_lags, self._matrices = self.lags.one_sided()
        self._inner_lags = tuple(inner_lags.tolist())
        unaccelerated = model.full_share * model.acceleration * model.covariance / self.lags.level
        terms = np.diag(self.lags.mean.diagonal().real)
        self._constants: Complexes = np.array([unaccelerated, terms], dtype)[None, :, :, None]

    def slabs(self) -> list[slice]:
        """Return runs of planes whose temporaries stay small."""
        grid = self.model.grid
        nodes = self.model.combination.slab(grid, slice(0, 1)).nodes[0]
        by_lag = nodes.size + len(nodes) * nodes.shape[-1] ** 2
        return slabs(grid.planes, 8 * (by_lag * len(self._inner_lags) + self._matrices[0].size))

    def variances(self, slab: Slab, planes: slice) -> tuple[Reals, Reals, bool]:
        """Return var and var_full R_eff, each (x, y, z), and whether rounding left var accurate."""
        grid = self.model.grid
        nodes = slab.nodes.astype(self._matrices.dtype, copy=False)
        rows = nodes.reshape(len(nodes), -1, channels := nodes.shape[-1])
        unaccelerated, terms = (
            slab.form((rows @ matrix).reshape(nodes.shape))
            for matrix in slab.in_channels(self._constants)[:, :, :, 0].swapaxes(0, 1)
        )
        if self.model.sampling.missing.any() or len(self.model.links.target):
            by_plane = slab.in_channels(self.lags.at_x(self._matrices, grid.x.positions[planes]))
            matrices = self.lags.at_y(by_plane, grid.outer.positions)
            weighted = nodes @ matrices.reshape(*nodes.shape[:2], channels, -1)
            weighted = weighted.reshape(*nodes.shape[:3], -1, channels)
            variance = slab.lag_form(weighted, self._inner_lags)
        else:
            variance = unaccelerated  # S is G itself, so g is 1 without rounding.
        return variance, unaccelerated, bool((terms <= _MOST_CANCELLATION * variance).all())

    def store(self, maps: Maps, planes: slice, variance: Reals, unaccelerated: Reals) -> None:
        """Write g and the noise of some planes."""
        variance, unaccelerated = corrected(self.model, np.maximum(variance, 0), unaccelerated)
        maps.gfactor[..., planes] = np.sqrt(ratio(variance, unaccelerated)).T
        maps.noise[..., planes] = np.sqrt(variance).T * np.sqrt(self.levels[planes] / 2)


def _fill(maps: Maps, model: Model, dtype: DTypeLike) -> bool:
    """Compute the maps, unless single precision turns out not to suffice."""
    propagator = Propagator(model, dtype)

    def evaluate(planes: slice) -> bool:
        slab = model.combination.slab(model.grid, planes)
        *variances, accurate = propagator.variances(slab, planes)
        propagator.store(maps, planes, *variances)
        return accurate or dtype == np.complex128

    return all(in_parallel("maps", evaluate, propagator.slabs()))


def linear_maps(model: Model) -> Maps:
    """Return the maps of a model with a linear combination."""
    maps = Maps(np.empty(model.shape, np.float32), np.empty(model.shape, np.float32))
    if not _fill(maps, model, np.complex64):
        _fill(maps, model, np.complex128)
    return maps
