"""Noise in a root-sum-of-squares image, with the reconstructed coil images standing in for a.

M^2 has the mean |a|^2 + tr S and the variance 2 a^H S a + |S|_F^2 + 2 Re(a^H Q conj(a)) + |Q|_F^2.
Matching both to a noncentral chi gives the effective variance and number of coils (Aja-Fernandez
et al., MRM 65:1195). g and the noise map are those of the linearized combination,
m = conj(a) / |a|.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.common.threads import for_each, slabs
from exact_grappa.core.arrays import Complexes, Reals, phasors, ratio, real_dot
from exact_grappa.core.coils.combination import Combination, VoxelSlab
from exact_grappa.core.grappa.filler import filler_for
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.lags import Lags
from exact_grappa.core.propagation.linear import Maps, Propagator
from exact_grappa.core.propagation.pseudo import noncircular_planes, pseudo_forms


def _direction(images: Complexes) -> tuple[Complexes, Reals]:
    """Return m and |a|^2 of (..., coil) images, in double precision."""
    a = images.astype(complex, order="C")
    signal = real_dot(a, a)
    # Without signal there is no direction, so all coils count equally.
    return ratio(a.conj(), np.sqrt(signal)[..., None], otherwise=a.shape[-1] ** -0.5), signal


@dataclass(frozen=True, eq=False)
class _Tangent(Combination):
    """m of one volume, reconstructed on demand so that no coil volume is held."""

    links: Links
    lines: Lines
    weights: Reals | None

    def slab(self, grid: Grid, planes: slice) -> VoxelSlab:
        images = filler_for(grid, self.links).coil_images(self.lines, planes, self.weights)
        return VoxelSlab.of(grid, _direction(images)[0].astype(np.complex64))


def linearized(model: Model, lines: Lines | None) -> Model:
    """Return the linear model whose real part follows the root sum of squares near `lines`.

    A model that is linear already, or that has no lines, is returned as it is.
    """
    if model.combination.linear or lines is None:
        return model
    return replace(model, combination=_Tangent(model.links, lines, model.line_weights))


def _trace_and_norm(lags: Lags, model: Model, planes: slice) -> tuple[Reals, Reals]:
    """Return tr S and |S|_F^2, each (x, y, z), from oriented lags, forming S for no voxel."""
    grid = model.grid
    by_lag = lags.at(grid.x.positions[planes], grid.outer.positions)
    waves = phasors(lags.z, grid.inner.positions)
    flat = by_lag.reshape(*by_lag.shape[:3], -1)
    overlaps = flat @ flat.conj().swapaxes(2, 3)
    trace = np.trace(by_lag, axis1=3, axis2=4) @ waves
    norm = ((overlaps @ waves.conj()) * waves).sum(axis=2)
    return grid.oriented(trace.real), grid.oriented(norm.real)


def match_noncentral_chi(signal: Reals, trace: Reals, spread: Reals) -> tuple[Reals, Reals]:
    """Return the effective variance and coils from |a|^2, tr S and the variance of M^2."""
    complex_variance = ratio(spread, 2 * signal + trace)
    return complex_variance / 2, ratio(trace, complex_variance)


def sos_maps(model: Model, lines: Lines) -> Maps:
    """Return the maps of the root sum of squares of (already compressed) lines."""
    gfactor, noise, variances, coils = (np.empty(model.shape, np.float32) for _ in range(4))
    maps = Maps(gfactor, noise, variances, coils)
    filler = filler_for(model.grid, model.links)
    propagator = Propagator(model, np.complex128)
    unit = propagator.lags.level

    def evaluate(images: Complexes, planes: slice) -> None:
        direction, signal = _direction(images)
        level = propagator.levels[planes]
        signal /= level[:, None, None]
        variance, unaccelerated, _ = propagator.variances(
            VoxelSlab.of(model.grid, direction), planes
        )
        propagator.store(maps, planes, variance, unaccelerated)
        trace, norm = _trace_and_norm(propagator.lags, model, planes)
        spread = 2 * signal * variance + norm
        for plane in noncircular_planes(model):
            if 0 <= (row := plane - planes.start) < len(images):
                form, pseudo_norm = pseudo_forms(model, plane, direction[row])
                spread[row] += 2 * signal[row] * form.real / unit + pseudo_norm / unit**2
        effective, count = match_noncentral_chi(signal, trace, spread)
        variances[..., planes], coils[..., planes] = level * effective.T, count.T

    def evaluate_slab(planes: slice) -> None:
        images = filler.coil_images(lines, planes, model.line_weights)
        for part in slabs(len(images), 8 * images[0].nbytes):
            evaluate(images[part], slice(planes.start + part.start, planes.start + part.stop))

    for_each("maps", evaluate_slab, filler.slabs())
    return maps
