"""Check whether a linear coil combination loses signal.

Where the object wraps around the field of view, one voxel holds two tissues that the coils see
differently, and one smooth combination cannot serve both. Calibration therefore compares a few
planes of its first volume with their root sum of squares, and warns if much signal is lost.
"""

import numpy as np
import scipy.special

from exact_grappa.core.arrays import Reals, real_dot
from exact_grappa.core.coils.slab import coil_images
from exact_grappa.core.grappa.filler import filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.spot_check import planes_to_check, scale_to_unit_peak
from exact_grappa.core.kspace.lines import Lines

LEAST_KEPT_SHARE = 0.8
"""A voxel loses signal if it keeps under this share of its root sum of squares. In the tests, a
real brain that does not wrap keeps over 0.85 in 99 % of the object."""
_CHECKED_PLANES_2D, _CHECKED_PLANES_3D = 24, 6
"""The x planes that are reconstructed. A plane of a 3D scan has far more voxels, and costs more."""
_OBJECT_POWER = 0.01
"""Voxels above this share of the 99th percentile of the power count as the object."""
_NOISE_SPREAD = 6
"""The noise power varies across the coil images, up to about this times its first quartile."""
_NOISE_TAIL = 1e-5
"""The chance that noise alone exceeds the ceiling. It is far below the share that is warned of."""


def _noise_ceiling(rejected: Reals, coils: int) -> float:
    """Return the level that noise alone hardly reaches in the power that a combination rejects."""
    # That power has a gamma distribution, whose tail is long if there are few coils.
    shape = max(1, coils - 1)
    tail = scipy.special.gammainccinv(shape, _NOISE_TAIL) / scipy.special.gammaincinv(shape, 0.25)
    return max(_NOISE_SPREAD, tail) * float(np.percentile(rejected, 25))


def share_that_loses_signal(model: Model, lines: Lines) -> float:
    """Return the share of the object that keeps under `LEAST_KEPT_SHARE` of its signal.

    Only a few planes are used, and only the voxels that stand clear of the noise.

    Args:
        model: A model with a linear combination.
        lines: A volume's acquired lines, after the model's compression.
    """
    grid = model.grid
    wanted = _CHECKED_PLANES_3D if grid.z.size > 1 else _CHECKED_PLANES_2D
    planes = planes_to_check(grid.planes, wanted)
    spectra = filler_for(grid, model.links).spectra(lines, planes)
    scale_to_unit_peak(spectra, sample=spectra[:, :, 0])
    images = coil_images(spectra, grid)
    combined_power = abs(model.combination.slab(grid, planes).combine_images(images)) ** 2
    total_power = real_dot(images, images)
    # The combination rejects noise too, and that is no loss.
    noise = _noise_ceiling(abs(total_power - combined_power), model.coils)
    threshold = np.maximum(_OBJECT_POWER * np.percentile(total_power, 99), 2 * noise)
    in_object = total_power > threshold
    loses_signal = combined_power < LEAST_KEPT_SHARE**2 * (total_power - noise)
    return float(np.sum(in_object & loses_signal) / max(1, in_object.sum()))
