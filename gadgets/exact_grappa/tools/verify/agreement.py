"""Judge whether a predicted noise map agrees with noise images, as far as chance allows.

The images are independent: pseudo-replicas, or real repetitions with their signal removed. A
`NoiseTally` takes them one at a time, and keeps only running sums. It then applies three kinds of
test:

- Single voxels. In one voxel, the mean of |n|^2 / predicted variance over the images has an exact
  gamma distribution.
- Blocks of voxels, of doubling side up to the whole image. Voxels are correlated, so the scatter
  of a block's mean is measured from image to image, and is not assumed.
- Any pattern. This finds errors that cancel within every block, such as ripples.

Each test's chance of a false alarm is divided by the number of places at which it looks
(Bonferroni's correction). A *variance ratio* is the seen variance over the predicted one, and an
*error* is the seen standard deviation over the predicted one, less 1.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special

from exact_grappa.core.arrays import Complexes, Reals, safe_divide
from exact_grappa.core.covariance.noise import AMPLE_SAMPLES

FALSE_ALARM = 1e-3
"""The chance that right maps fail, over all tests together. The message of a failed `verify` quotes
it. A lower chance would widen the limits, and so hide more real errors."""
_SMALLEST_BLOCK_SIDE = 4
"""In voxels. Smaller blocks would add many places to look at, and little to the test of voxels."""
_UNPREDICTED_EXCESS = 1e15
"""Stands for the infinite variance ratio of a voxel that has noise where the map predicts none. It
fails every test, and its square is still finite."""


@dataclass(frozen=True)
class Finding:
    """The outcome of one test, at the place where it came nearest to failing.

    Attributes:
        test: The test's name, such as "single voxels".
        places: How many voxels or blocks the test looked at.
        error: The seen over the predicted standard deviation, less 1, at the worst place.
        limit: The largest error of the same sign that chance allows there.
        where: The (z, y, x) of that place's first voxel, or None if the test has only one place.
    """

    test: str
    places: int
    error: float
    limit: float
    where: tuple[int, ...] | None = None

    @property
    def passed(self) -> bool:
        """Whether chance explains the error."""
        return abs(self.error) <= abs(self.limit)


@dataclass(frozen=True)
class Agreement:
    """The verdict on a noise map. Its figures are relative errors of the standard deviation.

    Attributes:
        images: How many noise images the map was compared with.
        bias: The error of the whole image, from the mean variance ratio of its voxels.
        bias_error: The standard error of `bias`, from the scatter between the images. It leaves
            out any error of the noise covariance.
        spread: The RMS of the single voxels' errors.
        findings: The outcome of each test.
    """

    images: int
    bias: float
    bias_error: float
    spread: float
    findings: tuple[Finding, ...]

    @property
    def expected_spread(self) -> float:
        """The `spread` that chance gives a right map: 1 / (2 sqrt(images))."""
        return 0.5 / self.images**0.5

    @property
    def passed(self) -> bool:
        """Whether every test passed."""
        return all(finding.passed for finding in self.findings)


@dataclass(frozen=True)
class FinitePrescan:
    """The size of the noise prescan behind a map, which sets how uncertain the map itself is.

    Attributes:
        samples: The noise samples of each coil, n.
        coils: The number of coils, L.
    """

    samples: int
    coils: int

    def widened(self, low: Reals, high: Reals, tail: float) -> tuple[Reals, Reals]:
        """Widen the limits of a variance ratio by the error of the measured noise covariance.

        The worst case is assumed: the whole image depends on one combination of the coils, so the
        error does not average out. The two errors add in quadrature, on a logarithmic scale.

        Args:
            low: The lower limit of the variance ratio at each place, for an exact covariance.
            high: The upper limit, likewise.
            tail: The chance with which a right map may pass each of the two limits.
        """
        # The reconstruction adapts to the estimate. That uses up a sample for each further coil,
        # and adds an error of its own, which leaves about n - 3 L effective samples.
        free_samples = self.samples - self.coils + 1
        effective_samples = free_samples**2 // (self.samples + self.coils - 1)
        lowest_estimate, highest_estimate = _gamma_limits(max(1, effective_samples), tail)
        # The estimate is the ratio's denominator, so its upper limit lowers the ratio.
        wider_low = np.exp(-np.hypot(np.log(low), np.log(1 / highest_estimate)))
        wider_high = np.exp(np.hypot(np.log(high), np.log(1 / lowest_estimate)))
        if self.samples >= AMPLE_SAMPLES * self.coils:
            # Adapting also makes a map too low, by up to (n / (n - L + 1))^2 in variance (Reed,
            # Mallett and Brennan, IEEE Trans AES 10:853). With so many samples that is not
            # corrected in the map, so the limit must allow for it.
            wider_high = wider_high * (self.samples / free_samples) ** 2
        return wider_low, wider_high


class NoiseTally:
    """Compares a noise map with independent images of zero-mean, circular Gaussian noise.

    A voxel's *excess* in one image is |n|^2 over its predicted mean, less 1. With a right map the
    excess averages to zero, and every test is a test of that.

    Attributes:
        count: The number of images so far.
    """

    def __init__(self, noise: Reals) -> None:
        """Start with no images.

        Args:
            noise: The predicted standard deviation of the real or imaginary part, (z, y, x).
        """
        self.count = 0
        self._predicts_noise = np.isfinite(noise) & (noise > 0)
        self._predicted_rms = np.where(self._predicts_noise, noise, 0).astype(float) * np.sqrt(2)
        self._excess_sum = np.zeros(noise.shape)
        self._block_voxels = _block_sums(self._predicts_noise.astype(float))
        """For each size of block: how many voxels of each block have predicted noise."""
        self._block_squares = [np.zeros(voxels.shape) for voxels in self._block_voxels]
        """For each size of block: the square of each block's excess, summed over the images."""
        self._products_with_earlier: list[float] = []
        """For each image: the dot product of its excess with that of all the images before it."""

    def add(self, image: Complexes) -> None:
        """Count one noise image, (z, y, x), in the units of the map."""
        excess = safe_divide(abs(image), self._predicted_rms) ** 2 - self._predicts_noise
        excess[~self._predicts_noise & (image != 0)] = _UNPREDICTED_EXCESS
        for squares, block_excess in zip(self._block_squares, _block_sums(excess), strict=True):
            squares += block_excess**2
        self._products_with_earlier.append(float(np.vdot(excess, self._excess_sum)))
        self._excess_sum += excess
        self.count += 1

    @property
    def ratio(self) -> Reals:
        """The seen over the predicted standard deviation, (z, y, x). It is 1 where both are 0."""
        return np.sqrt(np.maximum(0, 1 + self._excess_sum / self.count))

    def agreement(self, prescan: FinitePrescan | None = None) -> Agreement:
        """Apply every test to the images so far, of which there must be two or more.

        Args:
            prescan: The noise prescan behind the map, if the images are real repetitions. Without
                it the noise covariance is taken as exact, as it is for pseudo-replicas.
        """
        test_count = len(self._block_voxels) + 2  # With those of single voxels and of any pattern.
        false_alarm = FALSE_ALARM / test_count

        findings = [self._test_voxels(false_alarm, prescan)]
        for level, (variance_ratio, scatter) in enumerate(self._block_statistics()):
            side = _SMALLEST_BLOCK_SIDE * 2**level
            test = f"blocks of side {side}" if variance_ratio.size > 1 else "whole image"
            tail = false_alarm / 2 / variance_ratio.size
            low, high = _block_limits(scatter, self.count, tail)
            if prescan:
                low, high = prescan.widened(low, high, tail)
            findings.append(_worst_place(test, side, variance_ratio, low, high))
        # The last block is the whole image. A standard deviation has half its variance's error.
        bias = findings[-1].error
        bias_error = float(np.sqrt(scatter.item() / self.count) / 2)

        if not prescan:  # A prescan's error is the same in all images, and would fail this test.
            findings.append(self._test_any_pattern(false_alarm))
        spread = np.sqrt(((self.ratio - 1) ** 2).sum() / self._voxel_count())
        return Agreement(self.count, bias, bias_error, float(spread), tuple(findings))

    def _voxel_count(self) -> int:
        return max(1, int(self._predicts_noise.sum()))

    def _test_voxels(self, false_alarm: float, prescan: FinitePrescan | None) -> Finding:
        variance_ratio = self.ratio**2
        tail = false_alarm / 2 / variance_ratio.size
        low, high = (np.array(limit) for limit in _gamma_limits(self.count, tail))
        if prescan:
            low, high = prescan.widened(low, high, tail)
        return _worst_place("single voxels", 1, variance_ratio, low, high)

    def _block_statistics(self) -> list[tuple[Reals, Reals]]:
        """Return, for each size of block, the blocks' variance ratios and their scatter.

        The scatter is the variance of a block's power from image to image, over its squared mean.
        """
        statistics = []
        for voxels, sums, squares in zip(
            self._block_voxels, _block_sums(self._excess_sum), self._block_squares, strict=True
        ):
            variance_ratio = np.maximum(0, 1 + safe_divide(sums / self.count, voxels))
            power_variance = np.maximum(0, squares - sums**2 / self.count) / (self.count - 1)
            mean_power = voxels * variance_ratio
            statistics.append((variance_ratio, safe_divide(power_variance, mean_power**2)))
        return statistics

    def _test_any_pattern(self, false_alarm: float) -> Finding:
        """Test for an error of any shape that recurs in every image.

        With a right map, an image's excess is unrelated to that of the images before it. The sum
        of their products is then a martingale, whatever the correlation between voxels, and is
        near to normal with the sum of the squared products as its variance. With a wrong map,
        each pair of images adds the squared relative error of each voxel's variance.
        """
        total = sum(self._products_with_earlier)
        most_total = -scipy.special.ndtri(false_alarm) * np.linalg.norm(self._products_with_earlier)
        term_count = self.count * (self.count - 1) / 2 * self._voxel_count()

        def rms_error(sum_of_products: float) -> float:
            return float(np.sqrt(np.maximum(0, sum_of_products) / term_count) / 2)

        return Finding("any pattern (RMS)", 1, rms_error(total), rms_error(most_total))


def _worst_place(test: str, side: int, variance_ratio: Reals, low: Reals, high: Reals) -> Finding:
    """Find the block of `side` voxels whose variance ratio goes furthest towards its limit."""
    error = np.sqrt(variance_ratio) - 1
    limit = np.sqrt(np.where(variance_ratio > 1, high, low)) - 1
    worst = np.unravel_index(safe_divide(abs(error), abs(limit)).argmax(), error.shape)
    first_voxel = tuple(int(index) * side for index in worst) if error.size > 1 else None
    return Finding(test, error.size, float(error[worst]), float(limit[worst]), first_voxel)


def _gamma_limits(count: int, tail: float) -> tuple[float, float]:
    """Return the limits that a mean of `count` unit exponentials passes, each with chance `tail`.

    The power |n|^2 of circular Gaussian noise is exponential, so this mean is a variance ratio.
    """
    low = scipy.special.gammaincinv(count, tail)
    high = scipy.special.gammainccinv(count, tail)
    return low / count, high / count


def _block_limits(scatter: Reals, count: int, tail: float) -> tuple[Reals, Reals]:
    """Return the limits that a block's variance ratio passes, each with chance `tail`.

    The ratio is a mean of `count` values whose relative variance, `scatter`, was measured. It is
    taken as a gamma variable of variance v = scatter / count, whose cube root is near to normal,
    with mean 1 - v / 9 and variance v / 9 (Wilson and Hilferty, PNAS 17:684). Student's t allows
    for the error of `scatter`. That error grows with the skew, so the degrees of freedom fall.
    """
    degrees_of_freedom = (count - 1) / (1 + scatter)
    variance = scatter / count
    half_width = -scipy.special.stdtrit(degrees_of_freedom, tail) * np.sqrt(variance) / 3
    centre = 1 - variance / 9
    lowest_root = np.maximum(centre - half_width, 1e-6)  # A limit must have a logarithm.
    return lowest_root**3, (centre + half_width) ** 3


def _block_sums(values: Reals) -> list[Reals]:
    """Sum (z, y, x) values over blocks of doubling side. The last block is the whole array."""
    levels = [_sum_cubes(values, _SMALLEST_BLOCK_SIDE)]
    while levels[-1].size > 1:
        levels.append(_sum_cubes(levels[-1], 2))
    return levels


def _sum_cubes(values: Reals, side: int) -> Reals:
    """Sum over cubes of `side` elements. The cubes at the far edges may be cut short."""
    for axis, size in enumerate(values.shape):
        values = np.add.reduceat(values, np.arange(0, size, side), axis)
    return values
