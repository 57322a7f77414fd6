"""Thousands of noise replicas of several models at once, for the paper's experiments.

Reconstructing each replica in full would take too long, so this module uses a shortcut. After the
FFT along the readout, GRAPPA treats each x position, or *plane*, on its own. Many planes can
therefore share one draw of noise, and each voxel still sees independent replicas.

The coil images of a shared draw vary with x only through the kernel's *taps*, its offsets along
kx. So they are a trigonometric polynomial in x with one term for each tap. They are reconstructed
at that many positions, the *nodes*, and are interpolated exactly to every plane.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from exact_grappa.core.arrays import Complexes, Reals, centred
from exact_grappa.core.grappa.filler import Filler
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.tools.verify.agreement import NoiseTally
from exact_grappa.tools.verify.replicas import noise_lines, run_replicas

DRAWS = 2
"""The independent draws of noise in one replica: one for the even planes, and one for the odd. More
draws would make the errors of different planes less correlated, and take longer in proportion."""
_REPLICAS_PER_BATCH = 10
"""Replicas that are reconstructed in one call, which trades memory against the overhead of a call.
Each batch has a random stream of its own, so another size would change the results of a seed."""


class SharedDraws:
    """Reconstructs batches of noise replicas for one model, with planes that share their noise."""

    def __init__(self, model: Model, batch_size: int) -> None:
        """Prepare for batches of `batch_size` replicas. The coil combination must be linear."""
        links, grid = model.links, model.grid
        self._batch_shape = (batch_size, *model.shape)

        # At one node the taps collapse into a single matrix, which is the same in every plane of
        # a filler. So a filler's axis of planes is free to hold the replicas of a batch.
        node_phases = links.tap_phases(centred(links.taps) / links.taps)  # (node, tap)
        node_weights = np.tensordot(node_phases.astype(np.complex64), links.weights, (1, 1))
        self._node_fillers = [
            Filler(replace(grid, planes=batch_size), replace(links, weights=weights[:, None]))
            for weights in node_weights
        ]

        interpolation = links.tap_phases(grid.x.positions) @ node_phases.conj().T / links.taps
        self._interpolation = interpolation.real.astype(np.float32)
        """(x, node): the weight of each node's coil images in each plane."""

        all_planes = slice(0, grid.planes)
        combination = model.combination.slab(grid, all_planes).vectors().astype(np.complex64)
        self._combinations = [
            np.ascontiguousarray(combination[draw::DRAWS].transpose(1, 2, 3, 0))
            for draw in range(DRAWS)
        ]
        """For each draw: the coil combination of the planes that share it, (y, z, coil, x)."""

    def images(self, draws: Sequence[Lines]) -> Complexes:
        """Return the combined images of one batch, (replica, z, y, x).

        Args:
            draws: `DRAWS` sets of noise on the acquired lines, each (replica, line, coil). Plane x
                of the images takes the draw x modulo `DRAWS`.
        """
        images = np.empty(self._batch_shape, np.complex64)
        replicas = slice(0, len(images))
        for draw, (lines, combination) in enumerate(zip(draws, self._combinations, strict=True)):
            planes = slice(draw, None, DRAWS)
            # The coil images are (replica, y, z, coil), and their sum is (y, z, replica, x).
            combined = sum(
                (filler.coil_images(lines, replicas).transpose(1, 2, 0, 3) @ combination)
                * self._interpolation[planes, node]
                for node, filler in enumerate(self._node_fillers)
            )
            images[..., planes] = np.transpose(combined, (2, 1, 0, 3))
        return images


def monte_carlo(
    models: Sequence[Model], noise_maps: Sequence[Reals], count: int, seed: int
) -> list[NoiseTally]:
    """Tally noise replicas against the noise map of each model.

    All models cut their lines from the same noise, so each replica is drawn only once.

    Args:
        models: Reconstructions with the same matrix and noise covariance, but different masks.
        noise_maps: Each model's predicted standard deviation of the real or imaginary part,
            (z, y, x).
        count: The number of replicas.
        seed: Fixes their noise.
    """
    acquired_by_any = np.logical_or.reduce([model.sampling.mask for model in models])
    positions = np.argwhere(acquired_by_any)
    line_selections = [model.sampling.mask[acquired_by_any] for model in models]
    reconstructors = [SharedDraws(model, _REPLICAS_PER_BATCH) for model in models]
    covariance = models[0].covariance
    # All lines have the same variance, and so do the replicas, which take the place of planes.
    line_variance, replica_variance = np.ones(len(positions)), np.ones(_REPLICAS_PER_BATCH)

    def batch_of_each_model(rng: np.random.Generator) -> list[Complexes]:
        draws = [
            noise_lines(positions, line_variance, replica_variance, covariance, rng)
            for _ in range(DRAWS)
        ]
        return [
            reconstructor.images([lines.subset(selection) for lines in draws])
            for reconstructor, selection in zip(reconstructors, line_selections, strict=True)
        ]

    tallies = [NoiseTally(noise) for noise in noise_maps]
    batch_count = math.ceil(count / _REPLICAS_PER_BATCH)
    for batches in run_replicas("replicas", batch_of_each_model, batch_count, seed):
        for tally, images in zip(tallies, batches, strict=True):
            still_wanted = count - tally.count
            for image in images[:still_wanted]:
                tally.add(image)
    return tallies
