"""The Tikhonov weights of a fit, and `regularization=auto`, which lets them follow the SNR.

The lines to be filled have far less signal than the ACS that the kernel is fitted to. Let f be the
share of noise in the power of some prewhitened lines, and C their signal's covariance at unit
power. The kernel of least error on those lines has the normal matrix (1 - f) C + f I, while the ACS
gives (1 - f_acs) C + f_acs I. Adding (f - f_acs) / (1 - f) to the diagonal of the ACS's matrix
makes it proportional to the wanted one.

That kernel would be a Wiener filter, which trades noise for aliasing one to one. Only a fraction of
the term is added, since a fold-over misleads more than noise of the same power. f grows towards
the edge of k-space, so k-space is split into rings, and each ring gets its own kernels.
docs/method/image-quality.md measures the result.
"""

import math
from dataclasses import dataclass

import numpy as np

from exact_grappa.core.arrays import Bools, Ints, Reals, indices_by_label, real_dot, weakest_power
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.grappa.fitting.neighbourhoods import lines_to_write
from exact_grappa.core.kspace.acs import AcsBlock
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling

NOISE_PRICE = 0.15
"""What noise costs, where aliasing of the same power costs 1. It is the fraction of Wiener's term
that is added. A higher price lowers g, and leaves more aliasing."""
_AMPLE_ACS = 12
"""Lines a side. A smaller ACS holds only the peak of k-space, whose eigenvalues fall faster than
the outer lines' do. A weight then removes too much signal, so it shrinks with the ACS."""
_LEAST_WEIGHT = 1e-4
"""The weight of a ring that is no noisier than the ACS. It keeps the fit well conditioned."""
_LEAST_SIGNAL_SHARE = 0.05
"""Bounds 1 - f from below, so that a ring of pure noise gets a finite weight."""
_LEAST_NOISE_POWER = 1e-30
"""Relative to the ACS's peak. It keeps the ratios finite for data without noise."""
_BANDS_PER_OCTAVE = 2
"""The power is measured in bands of radius. It falls smoothly, so it is interpolated between."""
_SAMPLES_PER_BAND = 2048
"""The samples of each coil that measure a band. More would give a steadier power, in more time."""
_LEAST_LINES_PER_BAND = 8
"""With a long readout, a band may still use this many lines, since its lines differ in power."""
_LEAST_RINGS, _MOST_RINGS = 2, 4
"""The range that `_SOLVE_WORK` chooses from. Each ring costs a solve for every neighbourhood."""
_SOLVE_WORK = 2e10
"""Bounds the cubes of the unknowns, summed over all solves, and so the time of a fit."""
_OUTWARD_EMPHASIS, _INWARD_EMPHASIS = 1.7, 0.5
"""The values of `Regularization.emphasis`. The placements that are most like the strongest missing
lines should count most. Those are the outer placements if the centre of k-space was acquired, and
the inner ones if it is to be filled too, as with a separate ACS."""


def _radius(positions: Ints, shape: tuple[int, ...]) -> Reals:
    """Return the distance of (line, 2) positions from the centre of k-space, at least 1."""
    kz, ky = (positions - np.array(shape) // 2).T
    return np.maximum(1, np.hypot(kz, ky))


@dataclass(frozen=True, eq=False)
class Regularization:
    """Rings about the centre of k-space, each with its own Tikhonov weight.

    A fixed `regularization` is the case of one ring.

    Attributes:
        weights: The rings' weights from the centre outwards, relative to the mean eigenvalue of a
            kernel's normal matrix.
        edges: The radius, in lines, at which each ring but the first begins.
        shape: The (z, y) size of k-space.
        emphasis: Each placement of the kernel in the ACS is weighted by its energy to the power of
            minus this. At 1 all placements count equally, and above 1 the outer ones count most.
    """

    weights: tuple[float, ...]
    edges: tuple[float, ...] = ()
    shape: tuple[int, ...] = (1, 1)
    emphasis: float = 1

    def ring(self, positions: Ints) -> Ints:
        """Return the index of the ring of each of the (line, 2) positions."""
        return np.searchsorted(self.edges, _radius(positions, self.shape), side="right")

    def typical(self, targets: Bools) -> float:
        """Return the median weight of the lines in the (z, y) mask `targets`, for reporting."""
        rings = np.sort(self.ring(np.argwhere(targets)))
        median_ring = rings[len(rings) // 2] if len(rings) else 0
        return self.weights[median_ring]


def _sampled_bands(mask: Bools, planes: int) -> tuple[Ints, Reals]:
    """Choose a few acquired lines in each band of radius.

    Returns:
        The band of each chosen line and -1 elsewhere, (z, y), and each band's mean radius.
    """
    positions = np.argwhere(mask)
    radius = _radius(positions, mask.shape)
    # The small offset keeps the bands' edges off the lines' own radii.
    labels = np.floor(_BANDS_PER_OCTAVE * np.log2(radius) + 0.01).astype(int)
    most_lines = max(_LEAST_LINES_PER_BAND, _SAMPLES_PER_BAND // planes)
    band_of_line = np.full(mask.shape, -1)
    radii = []
    for band, members in enumerate(indices_by_label(labels)):
        chosen = members[:: math.ceil(len(members) / most_lines)]
        band_of_line[tuple(positions[chosen].T)] = band
        radii.append(radius[chosen].mean())
    return band_of_line, np.array(radii)


def _ring_edges(radius: Reals, unknowns: list[int]) -> Reals:
    """Return geometric radii that split targets at the given (line,) radii into rings."""
    work_per_ring = sum(size**3 for size in unknowns)
    affordable = int(np.clip(_SOLVE_WORK // work_per_ring, _LEAST_RINGS, _MOST_RINGS))
    # A ring spans at most an octave, apart from the first, and there are at most two to an octave.
    outermost = radius.max()
    innermost = max(radius.min(), outermost / 2**affordable)
    rings = int(np.clip(np.ceil(2 * np.log2(outermost / innermost)), 1, affordable))
    # The odd factor keeps the edges off the lines' own radii, where rounding would decide.
    return 1.001 * np.geomspace(innermost, outermost, rings + 1)[1:-1]


@dataclass(frozen=True, eq=False)
class SnrProfile:
    """How the SNR of a volume falls across k-space. Measured once, it serves any mask.

    Every power is that of signal and noise together, over that of the noise. It is thus 1 / f.

    Attributes:
        radii: The radius of each band, in lines and ascending, (band,).
        power: The mean power of the lines in each band, (band,).
        acs_power: The power of each line of the ACS, (line,).
        acs_shape: The (z, y) size of the ACS.
    """

    radii: Reals
    power: Reals
    acs_power: Reals
    acs_shape: tuple[int, ...]

    @classmethod
    def measure(
        cls,
        lines: Lines,
        sampling: Sampling,
        acs: AcsBlock,
        prewhitening: Prewhitening,
        level: float,
    ) -> "SnrProfile":
        """Measure the powers on a sample of a volume's lines.

        Args:
            lines: The acquired lines, after any compression.
            sampling: Their mask, and their relative noise variance.
            acs: The calibration lines, on the same coils.
            prewhitening: The prewhitening of those coils.
            level: The noise variance of one sample, averaged over the coils.
        """
        to_white = (prewhitening.forward.T / acs.peak).astype(np.complex64)
        band_of_line, radii = _sampled_bands(sampling.mask, lines.planes)
        sample = lines.within(band_of_line >= 0)
        where = tuple(sample.positions.T)
        band, variance = band_of_line[where], sampling.variance[where]
        pieces = [np.tensordot(piece, to_white, 1) for piece in sample.pieces]
        white = np.concatenate(pieces, axis=1)
        line_power = real_dot(white, white).mean(axis=0, dtype=float) / variance
        band_power = np.bincount(band, line_power) / np.bincount(band) / prewhitening.channels

        # A covariance of the wrong scale must not blur the image. No data is weaker than its own
        # noise, so the weakest components of the two outermost bands bound the noise from above.
        is_outer = band >= len(radii) - 2
        outer_samples = white.compress(is_outer, axis=1) * variance[is_outer, None] ** -0.5
        noise = max(min(weakest_power(outer_samples), level / acs.peak**2), _LEAST_NOISE_POWER)

        white_acs = np.tensordot(acs.data, to_white, 1)
        acs_power = real_dot(white_acs, white_acs).mean(axis=0, dtype=float)[acs.mask]
        acs_power /= prewhitening.channels * noise * np.median(sampling.variance[sampling.mask])
        power = np.maximum(1, band_power / noise)
        return cls(radii, power, np.maximum(1, acs_power), acs.mask.shape)

    def for_mask(
        self, sampling: Sampling, unknowns: list[int], collapsed: bool = False
    ) -> Regularization:
        """Return the rings and their weights for the lines that a mask leaves to be written.

        Args:
            sampling: The acquired lines, and the lines that the scan covers.
            unknowns: The size of each neighbourhood's fit. Costly fits get fewer rings.
            collapsed: Whether the lines hold several simultaneous slices.
        """
        shape = sampling.mask.shape
        targets = np.argwhere(lines_to_write(sampling, collapsed))
        radius = _radius(targets, shape)
        edges = _ring_edges(radius, unknowns)
        ring = np.searchsorted(edges, radius, side="right")
        used_rings = np.unique(ring)
        power = np.exp(np.interp(np.log(radius), np.log(self.radii), np.log(self.power)))
        noise_share = np.bincount(ring)[used_rings] / np.bincount(ring, power)[used_rings]

        emphasis = self._emphasis(targets, shape)
        weights = self._tikhonov_weights(noise_share, emphasis, shape)
        differs = np.append(True, np.diff(weights) != 0)  # Equal rings need only one solve.
        inner_edges = edges[used_rings[differs][1:] - 1]
        return Regularization(
            tuple(weights[differs].tolist()), tuple(inner_edges.tolist()), shape, emphasis
        )

    def _emphasis(self, targets: Ints, shape: tuple[int, ...]) -> float:
        """Favour the inner placements if a target lies within the central half of the ACS."""
        from_centre = abs(targets - np.array(shape) // 2)
        is_central = (from_centre < np.array(self.acs_shape) / 4).all(axis=1)
        return _INWARD_EMPHASIS if is_central.any() else _OUTWARD_EMPHASIS

    def _tikhonov_weights(
        self, noise_share: Reals, emphasis: float, shape: tuple[int, ...]
    ) -> Reals:
        """Return the weight of each ring from its f, by the formula at the top of this module."""
        acs_noise_share = np.average(1 / self.acs_power, weights=self.acs_power ** (1 - emphasis))
        small_acs_factor = np.minimum(1, self.acs_shape / np.minimum(_AMPLE_ACS, shape)).prod()
        signal_share = np.maximum(1 - noise_share, _LEAST_SIGNAL_SHARE)
        weights = small_acs_factor * NOISE_PRICE * (noise_share - acs_noise_share) / signal_share
        return np.maximum(weights, _LEAST_WEIGHT)
