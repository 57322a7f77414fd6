"""Pseudo-replicas: synthetic noise, sent through the reconstruction (Robson et al., MRM 60:895).

The scatter of many replicas measures the noise of an image without any of the mathematics behind
the exact maps, so `verify` and the paper's experiments use it as an independent check. The noise
is drawn in hybrid space, that is, after the FFT along the readout. A *plane* is one x position
there, and a *line* is one (kz, ky) position.
"""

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
from exact_grappa.tools.verify.agreement import NoiseTally

Output = TypeVar("Output")

_MOST_BYTES_AT_ONCE = 2**32
"""The memory for the replicas that run side by side. With large volumes it leaves threads idle,
since each thread would hold a whole multi-coil volume of its own."""
_MAP_COPIES_PER_REPLICA = 6
"""A replica's image and its working arrays take about as much memory as this many noise maps."""
_COMPLEX64_BYTES = 8
_COMPLEX128_BYTES = 16


def noise_lines(
    positions: Ints,
    variance: Reals,
    profile: Reals,
    covariance: Complexes,
    rng: np.random.Generator,
    root: Correlation | None = None,
) -> Lines:
    """Draw circular Gaussian noise for k-space lines, in hybrid space.

    The lines are independent. In plane x, line c has the coil covariance
    `variance[c] * profile[x] * covariance`.

    Args:
        positions: The (z, y) of each line, (line, 2).
        variance: The relative noise variance of each line, (line,). Averaging lowers it.
        profile: The relative noise variance of each plane, (x,): the receiver's spectrum.
        covariance: E[n n^H] of one sample, (coil, coil).
        rng: The source of the noise.
        root: The square root of the correlation between planes, as from ramp sampling. Without
            it the planes are independent.
    """
    planes, coils = len(profile), len(covariance)
    # The real and the imaginary part are each drawn with variance 1, hence the sqrt(2).
    coil_mixing = (square_root(covariance).T / np.sqrt(2)).astype(np.complex64)
    pieces = []
    for run in slabs(len(positions), planes * coils * _COMPLEX64_BYTES):
        sample_count = planes * (run.stop - run.start)
        white = rng.standard_normal((sample_count, 2 * coils), np.float32).view(np.complex64)
        piece = (white @ coil_mixing).reshape(planes, -1, coils)
        if root:
            piece = root.applied(piece, positions[run])
        deviation = np.sqrt(np.outer(profile, variance[run])).astype(np.float32)
        as_real(piece)[...] *= deviation[..., None]
        pieces.append(piece)
    return Lines(positions, tuple(pieces))


def run_replicas(
    label: str, replica: Callable[[np.random.Generator], Output], count: int, seed: int
) -> Iterator[Output]:
    """Compute `count` replicas side by side, and yield them in order.

    Args:
        label: The name of the progress bar.
        replica: Computes one replica. Each call gets a random generator of its own, so the
            result does not depend on the number of threads.
        count: The number of replicas.
        seed: Fixes the noise of them all.
    """

    def run(replica_seed: np.random.SeedSequence) -> Output:
        return replica(np.random.default_rng(replica_seed))

    # A spawned stream never repeats the noise of a scan that was simulated with the same seed.
    return in_parallel(label, run, np.random.SeedSequence(seed).spawn(count))


def within_memory(bytes_each: int) -> AbstractContextManager[None]:
    """Return a context that runs only as many replicas of `bytes_each` at once as fit in memory."""
    room_for = max(1, _MOST_BYTES_AT_ONCE // bytes_each)
    return working(min(thread_count(), room_for))


def replica_tally(model: Model, noise: Reals, count: int, seed: int) -> NoiseTally:
    """Reconstruct pseudo-replicas with a model, and tally them against its noise map.

    Args:
        model: A reconstruction with a linear coil combination. Its noise does not depend on the
            signal, so the replicas hold noise alone.
        noise: The predicted standard deviation of the real or imaginary part, (z, y, x).
        count: The number of replicas.
        seed: Fixes their noise.
    """
    mask = model.sampling.mask
    positions, line_variance = np.argwhere(mask), model.sampling.variance[mask]
    profile = model.acquired_variance
    correlation_root = model.correlation.root() if model.correlation else None

    def replica(rng: np.random.Generator) -> Complexes:
        lines = noise_lines(
            positions, line_variance, profile, model.covariance, rng, correlation_root
        )
        return reconstruct_image(model, model.filtered(lines))

    sample_bytes = len(positions) * model.grid.planes * model.coils * _COMPLEX64_BYTES
    tally = NoiseTally(noise)
    with within_memory(sample_bytes + _MAP_COPIES_PER_REPLICA * noise.nbytes):
        for image in run_replicas("replicas", replica, count, seed):
            tally.add(image)
    return tally


def noise_at_unit_g(model: Model) -> Reals:
    """Return the noise map that g = 1 would mean, (z, y, x). The actual map is g times this one.

    It is sqrt(var_full R_eff / 2), where var_full is the variance of the fully sampled image. That
    image has no GRAPPA step, so var_full needs no replicas: it is a multiple of m^T G conj(m),
    with m the coil combination and G the noise covariance.
    """
    combined_variance = np.empty(model.shape)
    plane_bytes = combined_variance[..., 0].size * model.coils * _COMPLEX128_BYTES
    for planes in slabs(model.grid.planes, plane_bytes):
        combination = model.combination.slab(model.grid, planes).vectors().astype(complex)
        combined_variance[..., planes] = real_dot(combination @ model.covariance, combination).T
    sampling_factor = model.full_share * model.acceleration
    return np.sqrt(np.maximum(combined_variance, 0) * model.plane_variance * sampling_factor / 2)
