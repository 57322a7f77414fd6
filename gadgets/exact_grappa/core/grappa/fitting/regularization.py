"""`regularization=auto`: a Tikhonov weight that follows the signal-to-noise ratio across k-space.

Let f be the share of noise in the power of some prewhitened lines, and C their signal's covariance
at unit power. The weights of least error there solve ((1 - f) C + f I) w = ..., while the ACS gives
(1 - f_acs) C + f_acs I. Adding (f - f_acs) / (1 - f) to its diagonal turns one into the other.
That is a Wiener filter, which trades noise for aliasing one to one. Only a fraction is added,
since a fold-over misleads more than noise of the same power.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import (
    Bools,
    Ints,
    Reals,
    groups,
    real_dot,
    weakest_power,
)
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.neighbourhoods import lines_to_write
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

NOISE_PRICE = 0.15
"""What noise costs, where aliasing of the same power costs 1."""
_AMPLE_ACS = 12
"""Lines a side. A smaller ACS holds only the peak of k-space, whose eigenvalues fall faster than
the outer lines' do. A weight then removes too much signal, so it shrinks with the ACS."""
_LEAST_WEIGHT = 1e-4
_LEAST_SIGNAL_SHARE = 0.05
_BANDS_PER_OCTAVE = 2
_SAMPLES_PER_BAND = 2048
_FEWEST_LINES = 8
_MOST_RINGS = 4
_SOLVE_WORK = 2e10
"""The cubes of the unknowns, summed over all solves, past which there are fewer rings."""
_OUTWARD_EMPHASIS, _INWARD_EMPHASIS = 1.7, 0.5
"""The placements that are most like the strongest missing lines count most: the outer ones, unless
the centre of k-space is to be filled too, as with a separate ACS."""


def _radius(positions: Ints, shape: tuple[int, ...]) -> Reals:
    """Return the distance of (line, 2) positions from the centre of k-space, at least 1."""
    return np.maximum(1, np.hypot(*(positions - np.array(shape) // 2).T))


@dataclass(frozen=True, eq=False)
class Regularization:
    """Rings about the centre of k-space, each with its own relative Tikhonov weight."""

    weights: tuple[float, ...]
    """From the centre outwards."""
    edges: tuple[float, ...] = ()
    """The radius, in lines, at which each ring but the first begins."""
    shape: tuple[int, ...] = (1, 1)
    """The (z, y) matrix."""
    emphasis: float = 1
    """A placement in the ACS counts with its energy to the minus this: at 1, all count equally."""

    def typical(self, targets: Bools) -> float:
        """Return the weight of the median line among the (z, y) `targets`."""
        rings = np.sort(self.ring(np.argwhere(targets)))
        return self.weights[rings[len(rings) // 2] if len(rings) else 0]

    def ring(self, positions: Ints) -> Ints:
        """Return the ring of each of (line, 2) positions."""
        return np.searchsorted(self.edges, _radius(positions, self.shape), side="right")


@dataclass(frozen=True, eq=False)
class NoiseShares:
    """The share of noise in the power of one volume's lines. Measured once, it serves any mask."""

    radii: Reals
    power: Reals
    """(band,): the mean power of the lines around each radius, over that of their noise."""
    acs_power: Reals
    """(line,): the same for each line of the ACS."""
    acs_shape: tuple[int, ...]

    @classmethod
    def measure(
        cls,
        lines: Lines,
        sampling: Sampling,
        acs: AcsBlock,
        prewhitening: Prewhitening,
        level: float,
    ) -> "NoiseShares":
        """Take a sample of the lines. `level` is the mean noise power of a sample in one coil."""
        forward = (prewhitening.forward.T / acs.peak).astype(np.complex64)
        mask = sampling.mask
        positions = np.argwhere(mask)
        radius = _radius(positions, mask.shape)
        most = max(_FEWEST_LINES, _SAMPLES_PER_BAND // lines.planes)
        octaves = np.floor(_BANDS_PER_OCTAVE * np.log2(radius) + 0.01).astype(int)
        bands = [rows[:: -(-len(rows) // most)] for rows in groups(octaves)]
        band_of = np.full(mask.shape, -1)
        for index, rows in enumerate(bands):
            band_of[tuple(positions[rows].T)] = index
        sample = lines.within(band_of >= 0)
        band, variance = (each[tuple(sample.positions.T)] for each in (band_of, sampling.variance))
        white = np.concatenate([np.tensordot(piece, forward, 1) for piece in sample.pieces], axis=1)
        by_line = real_dot(white, white).mean(axis=0, dtype=float) / variance
        power = np.bincount(band, by_line) / np.bincount(band) / prewhitening.channels
        radii = [radius[rows].mean() for rows in bands]
        # A covariance of the wrong scale must not blur the image: no data is below its noise.
        outer = band >= len(bands) - 2
        weakest = weakest_power(white.compress(outer, axis=1) * variance[outer, None] ** -0.5)
        noise = max(min(weakest, level / acs.peak**2), 1e-30)
        block = np.tensordot(acs.data, forward, 1)
        in_acs = real_dot(block, block).mean(axis=0, dtype=float)[acs.mask]
        in_acs /= prewhitening.channels * noise * np.median(sampling.variance[mask])
        relative = np.maximum(1, power / noise)
        return cls(np.array(radii), relative, np.maximum(1, in_acs), acs.mask.shape)

    def for_mask(
        self, sampling: Sampling, unknowns: list[int], collapsed: bool = False
    ) -> Regularization:
        """Split the target lines into rings of geometric radii, for fits of so many `unknowns`."""
        count = int(np.clip(_SOLVE_WORK // sum(size**3 for size in unknowns), 2, _MOST_RINGS))
        shape, targets = sampling.mask.shape, np.argwhere(lines_to_write(sampling, collapsed))
        radius = _radius(targets, shape)
        low = max(radius.min(), radius.max() / 2**count)
        count = int(np.clip(np.ceil(2 * np.log2(radius.max() / low)), 1, count))
        # The odd factor keeps the edges off the lines' own radii, where rounding would decide.
        edges = 1.001 * np.geomspace(low, radius.max(), count + 1)[1:-1]
        power = np.exp(np.interp(np.log(radius), np.log(self.radii), np.log(self.power)))
        ring = np.searchsorted(edges, radius, side="right")
        used = np.unique(ring)
        share = np.bincount(ring)[used] / np.bincount(ring, power)[used]
        offsets = targets - np.array(shape) // 2
        central = (abs(offsets) < np.array(self.acs_shape) / 4).all(axis=1).any()
        emphasis = _INWARD_EMPHASIS if central else _OUTWARD_EMPHASIS
        in_acs = np.average(1 / self.acs_power, weights=self.acs_power ** (1 - emphasis))
        trust = np.minimum(1, self.acs_shape / np.minimum(_AMPLE_ACS, shape)).prod()
        weights = (
            trust * NOISE_PRICE * (share - in_acs) / np.maximum(1 - share, _LEAST_SIGNAL_SHARE)
        )
        weights = np.maximum(weights, _LEAST_WEIGHT)
        distinct = np.append(True, np.diff(weights) != 0)  # Equal rings need only one solve.
        weights, inner_edges = weights[distinct], edges[used[distinct][1:] - 1]
        return Regularization(tuple(weights.tolist()), tuple(inner_edges.tolist()), shape, emphasis)
