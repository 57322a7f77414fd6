"""How much noise the fit adds, which the exact maps leave out by taking the weights as fixed.

A replica's ACS carries the scan's noise and its own, and noisier lines give gentler
weights. So the baseline is not the scan's model, but each replica's, applied to fresh noise.

The scan's own noise d - s stays the same in all replicas, so the changing models act on it as if it
were signal, which true repetitions lack. One more fixed draw n measures that surplus, as
Var|m(d + n)| - Var|m(d)| over the models m, and it is subtracted.
"""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.calibration.fit.fit import Fit, fit
from exact_grappa.core.arrays import Bools, Reals, safe_divide
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.tools.foreground import inside_object
from exact_grappa.tools.verify.fitted_volume import ExaminedVolume
from exact_grappa.tools.verify.replicas import noise_lines, run_replicas, within_memory

_COPIES = 8
"""About how many copies of the samples and of the image a replica holds at once."""


@dataclass(frozen=True)
class AddedNoise:
    """The magnitude's standard deviation with refitting over that without, less 1."""

    inside: float | None
    outside: float | None
    """None where there is no such voxel."""


def _fingerprints(lines: Lines) -> list[int]:
    return [
        hash(piece[:, line].tobytes()) for piece in lines.pieces for line in range(piece.shape[1])
    ]


def _plus(lines: Lines, noise: Lines) -> Lines:
    """Add noise that has the lines' order."""
    return Lines(lines.positions, (lines.slab(slice(None)) + noise.slab(slice(None)),))


class Refitter:
    """Adds noise to a volume and to its ACS, and fits them again."""

    def __init__(self, examined: ExaminedVolume, seed: int = 0) -> None:
        self._examined, self._chosen = examined, examined.fitted.chosen
        lines = self._chosen.volume.lines
        self._variance = self._chosen.volume.sampling.variance[tuple(lines.positions.T)]
        # Calibration lines are placed only up to a shift, so their samples identify them.
        row_of = {fingerprint: row for row, fingerprint in enumerate(_fingerprints(lines))}
        acs_fingerprints = _fingerprints(self._chosen.acs.lines)
        self._rows_of_acs = np.array([row_of.get(each, -1) for each in acs_fingerprints])
        """For each calibration line, its row among the volume's lines, or -1."""
        correlation = examined.model.correlation
        self._correlation_root = correlation.root() if correlation else None
        self._scan_plus_n = self._noisy(lines, self._variance, np.random.default_rng([seed, 1]))

    def _noisy(self, lines: Lines, variance: Reals, rng: np.random.Generator) -> Lines:
        profile, covariance = self._examined.model.acquired_variance, self._chosen.noise.covariance
        noise = noise_lines(
            lines.positions, variance, profile, covariance, rng, self._correlation_root
        )
        return _plus(lines, noise)

    def _noisy_acs(self, lines: Lines, rng: np.random.Generator) -> Lines:
        return self._noisy(lines, np.full(len(lines.positions), self._variance.max()), rng)

    def noisy_lines(self, rng: np.random.Generator) -> tuple[Lines, Lines]:
        """Return the volume's lines and its ACS with new noise. Lines in both get the same."""
        lines = self._noisy(self._chosen.volume.lines, self._variance, rng)
        acs, is_shared = self._noisy_acs(self._chosen.acs.lines, rng), self._rows_of_acs >= 0
        acs.pieces[0][:, is_shared] = lines.pieces[0][:, self._rows_of_acs[is_shared]]
        return lines, acs

    def _refit(self, lines: Lines, own_acs: Lines, rng: np.random.Generator) -> Fit:
        """Fit noisy lines. The references of any slices excited with this one get noise too."""
        chosen, acs = self._chosen, self._chosen.acs_for_fit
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
            earlier=self._examined.fitted.fit.calibration,
        )

    def replica(self, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """Refit on one replica, and apply the new model.

        Returns:
            The magnitudes of the replica, of the scan, and of the scan plus n, (3, z, y, x); and a
            sample of the magnitude's variance with the new model held fixed, (z, y, x).
        """
        lines, acs = self.noisy_lines(rng)
        refit, scan = self._refit(lines, acs, rng), self._chosen.volume.kspace

        def magnitude(samples: Lines) -> Reals:
            ready = refit.lines_for_model(replace(scan, lines=samples))
            return reconstruct_image(refit.model, ready, magnitude=True).astype(float)

        first, second = (magnitude(self._noisy(scan.lines, self._variance, rng)) for _ in range(2))
        magnitudes = np.array([magnitude(each) for each in (lines, scan.lines, self._scan_plus_n)])
        return magnitudes, (first - second) ** 2 / 2


def added_by_refitting(fitted: ExaminedVolume, count: int, seed: int) -> AddedNoise:
    """Refit the compression, the weights and the combination on each of `count` replicas."""
    image = reconstruct_image(fitted.model, fitted.fitted.lines, magnitude=True)
    total, squares = np.zeros((2, 3, *image.shape))
    fixed, replica = np.zeros(image.shape), Refitter(fitted, seed).replica
    samples = sum(piece.nbytes for piece in fitted.fitted.chosen.volume.lines.pieces)
    with within_memory(_COPIES * (samples + fixed.nbytes)):
        for magnitudes, variance in run_replicas("refitting", replica, count, seed):
            total += magnitudes - image
            squares += (magnitudes - image) ** 2
            fixed += variance / count
    refitted, scan, noisier_scan = (squares - total**2 / count) / (count - 1)
    varying = refitted - (noisier_scan - scan)
    weight = safe_divide(np.ones(image.shape), fitted.maps.noise.astype(float) ** 2)

    def pooled(where: Bools) -> float | None:
        baseline, seen = ((each * weight)[where].sum() for each in (fixed, varying))
        return float(np.sqrt(max(0, seen) / baseline) - 1) if baseline else None

    inside = inside_object(image, fitted.maps.noise)
    return AddedNoise(pooled(inside), pooled(~inside))
