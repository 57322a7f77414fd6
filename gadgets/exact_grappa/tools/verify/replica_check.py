"""The default check of `verify`: the exact maps against pseudo-replicas.

A pseudo-replica is synthetic noise with the scan's covariance, sent through the reconstruction.
Replicas check the noise map. The g map differs from the noise map by a factor that has a closed
form, so it is checked against the noise map, to within rounding.
"""

from dataclasses import replace

import numpy as np

from exact_grappa.core.arrays import safe_divide
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.tools.verify.agreement import Agreement, Finding
from exact_grappa.tools.verify.replicas import noise_at_unit_g, replica_tally

_ROUNDING_LIMIT = 2e-3
"""The relative difference between g and the noise map that is put down to single precision. It is
far below any error that replicas could show in a voxel."""


def against_replicas(model: Model, maps: NoiseMaps, count: int, seed: int) -> Agreement:
    """Check a noise map against pseudo-replicas, and a g map against that noise map.

    Args:
        model: A reconstruction with a linear coil combination.
        maps: The maps that are claimed for it.
        count: The number of replicas.
        seed: Fixes their noise.
    """
    agreement = replica_tally(model, maps.noise, count, seed).agreement()
    return replace(agreement, findings=(*agreement.findings, _g_against_noise_map(model, maps)))


def _g_against_noise_map(model: Model, maps: NoiseMaps) -> Finding:
    noise = maps.noise.astype(float)
    noise_from_g = maps.gfactor * noise_at_unit_g(model)
    right_ratio = np.where(noise != 0, 1, 0)  # Where both maps are 0, `safe_divide` gives 0.
    errors = np.nan_to_num(safe_divide(noise, noise_from_g) - right_ratio, nan=1)
    worst = np.unravel_index(abs(errors).argmax(), errors.shape)
    return Finding(
        test="g against the noise map",
        places=errors.size,
        error=float(errors[worst]),
        limit=float(np.copysign(_ROUNDING_LIMIT, errors[worst])),
        where=tuple(int(index) for index in worst),
    )
