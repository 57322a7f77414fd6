"""Noise in a root-sum-of-squares image, with the reconstructed coil images standing in for a.

M^2 has the mean |a|^2 + tr S and, for circular noise, the variance 2 a^H S a + |S|_F^2. Matching
both to a noncentral chi gives the effective variance and number of coils (Aja-Fernandez et al.,
MRM 65:1195). g and the noise map are those of the linearized combination, m = conj(a) / |a|.
"""

import numpy as np

from .arrays import Complexes, Reals, phasors, ratio, real_dot
from .combination import VoxelSlab
from .lags import Lags
from .lines import Lines
from .maps import Maps, Propagator
from .model import Model
from .parallel import for_each, slabs
from .reconstruction import filler_for


def _trace_and_norm(lags: Lags, model: Model, planes: slice) -> tuple[Reals, Reals]:
    """Return tr S and |S|_F^2, each (x, y, z), without forming S for any voxel."""
    grid = model.grid
    by_z = lags.at(lags.matrices, grid.x.positions[planes], grid.y.positions)
    waves = phasors(lags.z, grid.z.positions)
    flat = by_z.reshape(*by_z.shape[:3], -1)
    overlaps = flat @ flat.conj().swapaxes(2, 3)
    trace = np.trace(by_z, axis1=3, axis2=4) @ waves
    return trace.real, ((overlaps @ waves.conj()) * waves).sum(axis=2).real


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
    level = propagator.lags.level

    def evaluate(images: Complexes, planes: slice) -> None:
        a = images.astype(complex) / level**0.5
        signal = real_dot(a, a)
        # Without signal there is no direction, so all coils count equally.
        direction = ratio(a.conj(), np.sqrt(signal)[..., None], otherwise=model.coils**-0.5)
        variance, reference, _ = propagator.variances(VoxelSlab(direction), planes)
        propagator.store(maps, planes, variance, reference)
        trace, norm = _trace_and_norm(propagator.lags, model, planes)
        effective, count = match_noncentral_chi(signal, trace, 2 * signal * variance + norm)
        variances[..., planes], coils[..., planes] = level * effective.T, count.T

    def evaluate_slab(planes: slice) -> None:
        images = filler.coil_images(lines, planes)
        for part in slabs(len(images), 8 * images[0].nbytes):
            evaluate(images[part], slice(planes.start + part.start, planes.start + part.stop))

    for_each("maps", evaluate_slab, filler.slabs())
    return maps
