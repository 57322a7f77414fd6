"""Pseudo-replicas (Robson et al., MRM 60:895): synthetic noise through the reconstruction."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np

from exact_grappa.common.threads import in_parallel, slabs, thread_count, working
from exact_grappa.core.arrays import Complexes, Ints, Reals, as_real, real_dot
from exact_grappa.core.coils.prewhitening import square_root
from exact_grappa.core.covariance.correlation import Correlation
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.tools.verify.agreement import Tally

Output = TypeVar("Output")

_BYTES_IN_FLIGHT = 2**32


def noise_lines(
    positions: Ints,
    variance: Reals,
    profile: Reals,
    covariance: Complexes,
    rng: np.random.Generator,
    root: Correlation | None = None,
) -> Lines:
    """Return circular noise for (line, 2) `positions`, of (line,) `variance` times `covariance`.

    It is drawn in hybrid space, to save the readout's FFT, with the (x,) `profile` as its spectrum.
    `root` is that of its correlation along x.
    """
    planes, coils = len(profile), len(covariance)
    colour = (square_root(covariance).T / np.sqrt(2)).astype(np.complex64)
    pieces = []
    for run in slabs(len(positions), planes * coils * 8):
        white = rng.standard_normal((planes * (run.stop - run.start), 2 * coils), np.float32)
        piece = (white.view(np.complex64) @ colour).reshape(planes, -1, coils)
        if root:
            piece = root.applied(piece, positions[run])
        as_real(piece)[...] *= np.sqrt(np.outer(profile, variance[run])[..., None]).astype(
            np.float32
        )
        pieces.append(piece)
    return Lines(positions, tuple(pieces))


def each_replica(
    label: str, replica: Callable[[np.random.Generator], Output], count: int, seed: int
) -> Iterator[Output]:
    """Yield `count` replicas. Each has its own generator, so threads do not change the result."""
    # A spawned stream never repeats that of a scan simulated with the same seed.
    seeds = np.random.SeedSequence(seed).spawn(count)
    return in_parallel(label, lambda own: replica(np.random.default_rng(own)), seeds)


def within_memory(bytes_each: int) -> AbstractContextManager[None]:
    """Hold the enclosed replicas to as many at once as fit in memory."""
    return working(min(thread_count(), max(1, _BYTES_IN_FLIGHT // bytes_each)))


def replica_tally(model: Model, noise: Reals, count: int, seed: int) -> Tally:
    """Hold a (z, y, x) `noise` map against replicas of a linear model, which need no signal."""
    positions, variance = np.argwhere(model.sampling.mask), model.sampling.variance
    variance, root = variance[model.sampling.mask], model.correlation and model.correlation.root()

    def replica(rng: np.random.Generator) -> Complexes:
        profile = model.acquired_variance
        lines = noise_lines(positions, variance, profile, model.covariance, rng, root)
        return reconstruct_image(model, model.filtered(lines))

    tally = Tally(noise)
    with within_memory(8 * len(positions) * model.grid.planes * model.coils + 6 * noise.nbytes):
        for image in each_replica("replicas", replica, count, seed):
            tally.add(image)
    return tally


def noise_at_unit_g(model: Model) -> Reals:
    """Return the (z, y, x) noise map that g = 1 would mean: sqrt(var_full R_eff / 2).

    A fully sampled scan has no GRAPPA step, so its noise needs no replicas.
    """
    share, result = model.full_share * model.acceleration, np.empty(model.shape)
    for planes in slabs(model.grid.planes, result[..., 0].size * model.coils * 16):
        m = model.combination.slab(model.grid, planes).vectors().astype(complex)
        result[..., planes] = real_dot(m @ model.covariance, m).T
    return np.sqrt(np.maximum(result, 0) * model.plane_variance * share / 2)
