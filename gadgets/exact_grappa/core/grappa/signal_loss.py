"""Does a linear combination lose signal? One smooth vector cannot serve an object that wraps."""

import numpy as np
import scipy.special

from exact_grappa.core.arrays import Reals, real_dot
from exact_grappa.core.coils.combination import coil_images
from exact_grappa.core.grappa.filler import filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.spot_check import planes_to_check, scale_to_unit_peak
from exact_grappa.core.kspace.lines import Lines

KEPT = 0.8
_PLANES = {1: 24, 2: 6}
"""By the number of phase axes."""
_FLOOR_MARGIN = 6
"""Noise varies across the coil images, up to about this times its first quartile."""
_RARE = 1e-5


def _noise_ceiling(rejected: Reals, coils: int) -> float:
    """Return the power that noise alone hardly reaches in what the combination rejects."""
    freedom = max(1, coils - 1)  # With few coils, that power has a long tail.
    tail = scipy.special.gammainccinv(freedom, _RARE) / scipy.special.gammaincinv(freedom, 0.25)
    return max(_FLOOR_MARGIN, tail) * float(np.percentile(rejected, 25))


def share_that_loses_signal(model: Model, lines: Lines) -> float:
    """Return the share of the object that keeps under `KEPT` of its root sum of squares.

    It is measured on a few planes, in the voxels that stand clear of the noise.
    """
    grid = model.grid
    planes = planes_to_check(grid.planes, _PLANES[1 + (grid.z.size > 1)])
    spectra = filler_for(grid, model.links).spectra(lines, planes)
    scale_to_unit_peak(spectra, sample=spectra[:, :, 0])
    images = coil_images(spectra, grid)
    kept = abs(model.combination.slab(grid, planes).of_coils(images)) ** 2
    whole = real_dot(images, images)
    # The combination rejects noise too, and that is no loss.
    noise = _noise_ceiling(abs(whole - kept), model.coils)
    inside = whole > np.maximum(0.01 * np.percentile(whole, 99), 2 * noise)
    return float(np.sum(inside & (kept < KEPT**2 * (whole - noise))) / max(1, inside.sum()))
