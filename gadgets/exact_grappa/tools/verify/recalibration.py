"""`verify --recalibrate`: measure how much noise the fit itself adds.

The exact maps take the weights and the coil combination as fixed, although both are fitted to noisy
data. Here a *replica* is the scan plus synthetic noise, in its ACS too, and each replica gets a fit
of its own. The variance of the replicas' magnitudes then needs two corrections:

- A replica's ACS carries the scan's noise and its own, and noisier lines give gentler weights. So
  the baseline is not the scan's model, but each replica's model, applied to fresh noise.
- The noise in the scan d is the same in all replicas. The changing models act on it as if it were
  signal, which does not happen in true repetitions. One more fixed draw of noise n measures that
  surplus, as Var|m(d + n)| - Var|m(d)| over the models m, and the surplus is subtracted.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.calibration.fit.fit import Fit, fit
from exact_grappa.core.arrays import Bools, Ints, Reals, safe_divide
from exact_grappa.core.foreground import inside_object
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.tools.verify.examined_volume import ExaminedVolume
from exact_grappa.tools.verify.replicas import noise_lines, run_replicas, within_memory

_COPIES_PER_REPLICA = 8
"""About how many copies of the samples and of the image a replica holds at once. It limits how many
replicas run side by side."""


@dataclass(frozen=True)
class AddedNoise:
    """The magnitude's standard deviation with refitting over that without, less 1.

    Attributes:
        inside: The figure for the object, or None if it has no voxel.
        outside: The figure for the air around it, likewise.
    """

    inside: float | None
    outside: float | None


def added_by_refitting(examined: ExaminedVolume, count: int, seed: int) -> AddedNoise:
    """Refit the compression, the weights and the combination on replicas, and compare the noise.

    Args:
        examined: The volume.
        count: The number of replicas, two or more.
        seed: Fixes their noise.
    """
    image = reconstruct_image(examined.model, examined.model_lines, magnitude=True)
    refitted_variance, fixed_variance = _variances(examined, image, count, seed)
    # Each voxel is weighted by its predicted variance's inverse, so that all count alike.
    weight = safe_divide(np.ones(image.shape), examined.maps.noise.astype(float) ** 2)

    def added_in(region: Bools) -> float | None:
        fixed = (fixed_variance * weight)[region].sum()
        refitted = (refitted_variance * weight)[region].sum()
        return float(np.sqrt(max(0, refitted) / fixed) - 1) if fixed else None

    inside = inside_object(image, examined.maps.noise)
    return AddedNoise(added_in(inside), added_in(~inside))


def _variances(
    examined: ExaminedVolume, image: Reals, count: int, seed: int
) -> tuple[Reals, Reals]:
    """Return the magnitude's variance with refitting and with fixed models, each (z, y, x)."""
    # The sums are of deviations from the scan's own `image`, so that they keep their precision.
    sums, squares = np.zeros((2, 3, *image.shape))
    fixed_variance = np.zeros(image.shape)
    refitter = Refitter(examined, seed)
    sample_bytes = sum(piece.nbytes for piece in examined.volume.lines.pieces)
    with within_memory(_COPIES_PER_REPLICA * (sample_bytes + fixed_variance.nbytes)):
        for magnitudes, variance in run_replicas("refitting", refitter.replica, count, seed):
            sums += magnitudes - image
            squares += (magnitudes - image) ** 2
            fixed_variance += variance / count
    of_replicas, of_scan, of_scan_plus_draw = (squares - sums**2 / count) / (count - 1)
    surplus = of_scan_plus_draw - of_scan
    return of_replicas - surplus, fixed_variance


class Refitter:
    """Makes replicas of one volume: adds noise to its lines and its ACS, and fits them again."""

    def __init__(self, examined: ExaminedVolume, seed: int = 0) -> None:
        """`seed` fixes the one draw of noise that all the replicas share."""
        self._examined = examined
        volume, correlation = examined.volume, examined.model.correlation
        self._line_variance = volume.sampling.variance[tuple(volume.lines.positions.T)]
        self._acs_in_volume = _indices_among(examined.chosen.acs.lines, volume.lines)
        self._correlation_root = correlation.root() if correlation else None
        self._scan_plus_draw = self._noisy_scan(np.random.default_rng([seed, 1]))

    def replica(self, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """Refit on one replica, and apply the new model.

        Returns:
            The magnitudes of the replica, of the scan, and of the scan plus the fixed draw,
            (3, z, y, x); and a sample of the magnitude's variance with the new model held fixed,
            (z, y, x).
        """
        replica_lines, replica_acs = self.noisy_lines(rng)
        refit = self._refit(replica_lines, replica_acs, rng)
        scan = self._examined.volume.kspace

        def magnitude(lines: Lines) -> Reals:
            model_lines = refit.lines_for_model(replace(scan, lines=lines))
            return reconstruct_image(refit.model, model_lines, magnitude=True).astype(float)

        first = magnitude(self._noisy_scan(rng))
        second = magnitude(self._noisy_scan(rng))
        magnitudes = np.array(
            [magnitude(replica_lines), magnitude(scan.lines), magnitude(self._scan_plus_draw)]
        )
        return magnitudes, (first - second) ** 2 / 2

    def noisy_lines(self, rng: np.random.Generator) -> tuple[Lines, Lines]:
        """Return the volume's lines and its ACS with new noise. Lines in both get the same."""
        lines = self._noisy_scan(rng)
        acs = self._noisy_acs(self._examined.chosen.acs.lines, rng)
        (volume_samples,), (acs_samples,) = lines.pieces, acs.pieces
        is_embedded = self._acs_in_volume >= 0
        acs_samples[:, is_embedded] = volume_samples[:, self._acs_in_volume[is_embedded]]
        return lines, acs

    def _refit(self, lines: Lines, own_acs: Lines, rng: np.random.Generator) -> Fit:
        """Fit noisy lines. The references of any slices excited with this one get noise too."""
        chosen = self._examined.chosen
        acs = chosen.acs_for_fit
        references = tuple(
            own_acs if member == acs.member else self._noisy_acs(reference, rng)
            for member, reference in enumerate(acs.references)
        )
        return fit(
            replace(chosen.volume.kspace, lines=lines),
            replace(acs, references=references),
            chosen.noise,
            self._examined.settings,
            holds_acs=chosen.holds_acs,
            earlier=self._examined.fit.calibration,
        )

    def _noisy_scan(self, rng: np.random.Generator) -> Lines:
        return self._with_noise(self._examined.volume.lines, self._line_variance, rng)

    def _noisy_acs(self, acs: Lines, rng: np.random.Generator) -> Lines:
        """Give calibration lines the noise of the volume's least averaged line."""
        return self._with_noise(acs, np.full(len(acs.positions), self._line_variance.max()), rng)

    def _with_noise(self, lines: Lines, line_variance: Reals, rng: np.random.Generator) -> Lines:
        """Return a copy of the lines, in a single piece, with noise like the scan's added."""
        noise = noise_lines(
            lines.positions,
            line_variance,
            self._examined.model.acquired_variance,
            self._examined.chosen.noise.covariance,
            rng,
            self._correlation_root,
        )
        return Lines(lines.positions, (lines.slab(slice(None)) + noise.slab(slice(None)),))


def _indices_among(acs: Lines, volume_lines: Lines) -> Ints:
    """Return each calibration line's index among the volume's lines, or -1 if it is not there.

    Calibration lines are placed only up to a shift, so they are recognized by their samples.
    """
    index_of = {fingerprint: index for index, fingerprint in enumerate(_fingerprints(volume_lines))}
    return np.array([index_of.get(fingerprint, -1) for fingerprint in _fingerprints(acs)])


def _fingerprints(lines: Lines) -> list[int]:
    return [
        hash(piece[:, line].tobytes()) for piece in lines.pieces for line in range(piece.shape[1])
    ]
