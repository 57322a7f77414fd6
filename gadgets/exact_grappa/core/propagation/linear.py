"""The exact g-factor and noise maps of a linear coil combination.

The method is that of Rabanillo-Viloria et al. (arXiv 1803.03103). With S(r) the covariance of the
coil images, G that of one k-space sample, and m(r) the combination,

    var(r)      = m^T S(r) conj(m)
    var_full(r) = m^T G conj(m) times the model's `full_share`
    g(r)        = sqrt(var / (var_full R_eff))

`lags` gives S as a short Fourier series. This module evaluates it on a slab of a few x planes at a
time, and never forms the matrix of a single voxel. No imaging data is needed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from exact_grappa.common.threads import in_parallel, slabs
from exact_grappa.core.arrays import Complexes, Reals, safe_divide
from exact_grappa.core.coils.slab import Slab
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.bias import corrected_variances, plane_factors
from exact_grappa.core.propagation.lags import lag_matrices
from exact_grappa.core.propagation.response import PointResponse, has_response

_MOST_CANCELLATION = 100
"""If a variance is this many times smaller than its terms, the maps are computed again in double
precision. Up to here, single precision keeps about five of its seven digits."""


@dataclass(frozen=True, eq=False)
class NoiseMaps:
    """Noise maps, each (z, y, x) float32. All are 0 in a voxel whose combination is 0.

    Attributes:
        gfactor: The g-factor, for the effective acceleration.
        noise: The standard deviation of the real or the imaginary part, sqrt(E|n|^2 / 2).
        effective_variance: With combine=sos, the variance in each real part of the noncentral chi
            distribution that matches the image.
        effective_coils: With combine=sos, the number of coils of that distribution.
        response: The share of a point's signal that the reconstruction keeps, if it was asked for.
    """

    gfactor: Reals
    noise: Reals
    effective_variance: Reals | None = None
    effective_coils: Reals | None = None
    response: Reals | None = None

    @property
    def nbytes(self) -> int:
        """The size of all the maps."""
        return sum(values.nbytes for values in vars(self).values() if values is not None)


class Variances(NamedTuple):
    """The variances of a slab, in units of `Propagator.levels`.

    Attributes:
        accelerated: var, (x, y, z).
        unaccelerated: var_full R_eff, (x, y, z).
        is_accurate: Whether single precision suffices for every voxel of var.
    """

    accelerated: Reals
    unaccelerated: Reals
    is_accurate: bool


class Propagator:
    """Evaluates the variances of a model's image, for any vectors m. Threads may share one.

    Args:
        model: The weights and the noise covariance.
        dtype: The precision of the work, complex64 or complex128.

    Attributes:
        lags: The series of S, with the grid's outer axis as y and its inner (longer) axis as z.
        levels: The unit of the variances in each x plane, (x,).
    """

    def __init__(self, model: Model, dtype: DTypeLike) -> None:
        self.model = model
        self.lags = lag_matrices(model, dtype).oriented(model.grid)
        self.levels = self.lags.level * plane_factors(model)
        inner_lags, self._matrices = self.lags.one_sided()
        self._inner_lags = tuple(inner_lags.tolist())
        unaccelerated = model.full_share * model.acceleration * model.covariance / self.lags.level
        # The variance that independent coils would give measures the size of var's terms.
        uncorrelated = np.diag(self.lags.mean.diagonal().real)
        constants = np.array([unaccelerated, uncorrelated], dtype)
        self._constant_matrices: Complexes = constants[None, :, :, None]  # As `in_channels` wants.

    def slabs(self) -> list[slice]:
        """Split the planes into slabs whose temporary arrays stay small."""
        grid = self.model.grid
        _, outer, nodes, channels = self.model.combination.slab(grid, slice(0, 1)).nodes.shape
        values_per_lag = outer * channels * (nodes + channels)
        values = values_per_lag * len(self._inner_lags) + self._matrices[0].size
        return slabs(grid.planes, 8 * values)

    def variances(self, slab: Slab, planes: slice) -> Variances:
        """Return the variances for the vectors m of `slab`, which lies at the x `planes`."""
        nodes = slab.nodes.astype(self._matrices.dtype, copy=False)
        rows = nodes.reshape(len(nodes), -1, nodes.shape[-1])
        constants = slab.in_channels(self._constant_matrices)[:, :, :, 0]
        unaccelerated = slab.form((rows @ constants[:, 0]).reshape(nodes.shape))
        term_size = slab.form((rows @ constants[:, 1]).reshape(nodes.shape))
        if self.model.is_plain_transform:
            variance = unaccelerated  # S is G itself, so g is 1 without rounding.
        else:
            weighted = self.lags.times_nodes(self._matrices, slab, planes)
            variance = slab.lag_form(weighted, self._inner_lags)
        is_accurate = bool((term_size <= _MOST_CANCELLATION * variance).all())
        return Variances(variance, unaccelerated, is_accurate)

    def write_maps(self, maps: NoiseMaps, planes: slice, variances: Variances) -> None:
        """Write g and the noise of some planes, with the correction for a short noise prescan."""
        variance, unaccelerated = corrected_variances(
            self.model, np.maximum(variances.accelerated, 0), variances.unaccelerated
        )
        maps.gfactor[..., planes] = np.sqrt(safe_divide(variance, unaccelerated)).T
        maps.noise[..., planes] = np.sqrt(variance).T * np.sqrt(self.levels[planes] / 2)


def empty_maps(model: Model, with_response: bool) -> NoiseMaps:
    """Return the arrays that the maps of a model are written into."""
    chi_parameters = () if model.combination.linear else ("effective_variance", "effective_coils")
    names = ["gfactor", "noise", *chi_parameters]
    if with_response and has_response(model):
        names.append("response")
    return NoiseMaps(**{name: np.empty(model.shape, np.float32) for name in names})


def _compute_maps(maps: NoiseMaps, model: Model, dtype: DTypeLike) -> bool:
    """Write the maps. Stop and return False as soon as single precision proves too little."""
    propagator = Propagator(model, dtype)
    response = None if maps.response is None else PointResponse(model, dtype)

    def evaluate(planes: slice) -> bool:
        slab = model.combination.slab(model.grid, planes)
        variances = propagator.variances(slab, planes)
        propagator.write_maps(maps, planes, variances)
        if response and maps.response is not None:
            maps.response[..., planes] = response.at(slab, planes).T
        return variances.is_accurate or dtype == np.complex128

    return all(in_parallel("maps", evaluate, propagator.slabs()))


def linear_maps(model: Model, with_response: bool = False) -> NoiseMaps:
    """Return the maps of a model with a linear combination."""
    maps = empty_maps(model, with_response)
    if not _compute_maps(maps, model, np.complex64):
        _compute_maps(maps, model, np.complex128)
    return maps
