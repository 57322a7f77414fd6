"""The noise maps of a root-sum-of-squares image M. They depend on each volume's signal.

Let a be a voxel's coil signals, for which the reconstructed coil images stand in. Let S and Q be
the covariance and the pseudo-covariance of their noise. Then

    mean of M^2     = |a|^2 + tr S
    variance of M^2 = 2 a^H S a + |S|_F^2 + 2 Re(a^H Q conj(a)) + |Q|_F^2

Matching both to a noncentral chi distribution gives the effective variance and the effective number
of coils (Aja-Fernandez et al., MRM 65:1195). g and the noise map are those of the linear
combination m = conj(a) / |a|, which is the tangent to the root sum of squares at a.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.common.threads import for_each
from exact_grappa.core.arrays import Complexes, Reals, phasors, real_dot, safe_divide
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.coils.slab import VoxelSlab
from exact_grappa.core.grappa.filler import Filler, filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import thin_slabs
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.lags import Lags
from exact_grappa.core.propagation.linear import NoiseMaps, Propagator, empty_maps
from exact_grappa.core.propagation.pseudo import noncircular_planes, pseudo_forms
from exact_grappa.core.propagation.response import PointResponse

_WORK_PER_IMAGE_BYTE = 8
"""About how much larger the temporary arrays of the maps are than the coil images themselves."""


def _tangent_and_power(images: Complexes) -> tuple[Complexes, Reals]:
    """Return m and |a|^2 of (..., coil) images, in double precision."""
    signals = images.astype(complex, order="C")
    power = real_dot(signals, signals)
    # Without signal there is no direction, so all coils count equally.
    equal_share = signals.shape[-1] ** -0.5
    return safe_divide(signals.conj(), np.sqrt(power)[..., None], otherwise=equal_share), power


@dataclass(frozen=True, eq=False)
class _Tangent(Combination):
    """The m of one volume. It is reconstructed on demand, so that no multi-coil volume is held."""

    filler: Filler
    lines: Lines
    line_weights: Reals | None

    def slab(self, grid: Grid, planes: slice) -> VoxelSlab:
        images = self.filler.coil_images(self.lines, planes, self.line_weights)
        tangent, _ = _tangent_and_power(images)
        return VoxelSlab.of(grid, tangent.astype(np.complex64))


def linearized(model: Model, lines: Lines | None) -> Model:
    """Return the linear model whose real part follows the root sum of squares near a volume.

    Args:
        model: If it is linear already, it is returned as it is.
        lines: The volume's acquired lines, after the model's compression and its readout filter.
            If None, the model is returned as it is.
    """
    if model.combination.linear or lines is None:
        return model
    filler = filler_for(model.grid, model.links)
    return replace(model, combination=_Tangent(filler, lines, model.line_weights))


def _trace_and_norm(lags: Lags, grid: Grid, planes: slice) -> tuple[Reals, Reals]:
    """Return tr S and |S|_F^2, each (x, y, z), from a `Propagator`'s lags, without forming S."""
    by_lag = lags.at(grid.x.positions[planes], grid.outer.positions)
    waves = phasors(lags.z, grid.inner.positions)
    flat = by_lag.reshape(*by_lag.shape[:3], -1)
    overlaps = flat @ flat.conj().swapaxes(2, 3)
    trace = np.trace(by_lag, axis1=3, axis2=4) @ waves
    squared_norm = ((overlaps @ waves.conj()) * waves).sum(axis=2)
    return grid.oriented(trace.real), grid.oriented(squared_norm.real)


def _match_noncentral_chi(power: Reals, trace: Reals, spread: Reals) -> tuple[Reals, Reals]:
    """Return the effective variance and coils from |a|^2, tr S and the variance of M^2."""
    complex_variance = safe_divide(spread, 2 * power + trace)
    return complex_variance / 2, safe_divide(trace, complex_variance)


def sos_maps(model: Model, lines: Lines, with_response: bool = False) -> NoiseMaps:
    """Return the maps of the root sum of squares of a volume.

    Args:
        model: The weights and the noise covariance.
        lines: The volume's acquired lines, after the model's compression and its readout filter.
        with_response: Whether to compute the response too.
    """
    maps = empty_maps(model, with_response)
    effective_variance, effective_coils = maps.effective_variance, maps.effective_coils
    assert effective_variance is not None and effective_coils is not None
    response = None if maps.response is None else PointResponse(model, np.complex128)
    filler = filler_for(model.grid, model.links)
    propagator = Propagator(model, np.complex128)
    unit = propagator.lags.level
    noncircular = noncircular_planes(model)

    def evaluate(images: Complexes, planes: slice) -> None:
        tangent, power = _tangent_and_power(images)
        levels = propagator.levels[planes]
        power /= levels[:, None, None]
        slab = VoxelSlab.of(model.grid, tangent)
        variances = propagator.variances(slab, planes)
        propagator.write_maps(maps, planes, variances)
        if response and maps.response is not None:
            maps.response[..., planes] = response.at(slab, planes).T

        trace, squared_norm = _trace_and_norm(propagator.lags, model.grid, planes)
        spread = 2 * power * variances.accelerated + squared_norm
        for plane in noncircular:
            if planes.start <= plane < planes.stop:
                row = plane - planes.start
                form, pseudo_norm = pseudo_forms(model, plane, tangent[row])
                spread[row] += 2 * power[row] * form.real / unit + pseudo_norm / unit**2
        chi_variance, chi_coils = _match_noncentral_chi(power, trace, spread)
        effective_variance[..., planes] = levels * chi_variance.T
        effective_coils[..., planes] = chi_coils.T

    def evaluate_slab(planes: slice) -> None:
        images = filler.coil_images(lines, planes, model.line_weights)
        for part, part_planes in thin_slabs(planes, _WORK_PER_IMAGE_BYTE * images[0].nbytes):
            evaluate(images[part], part_planes)

    for_each("maps", evaluate_slab, filler.slabs())
    return maps
