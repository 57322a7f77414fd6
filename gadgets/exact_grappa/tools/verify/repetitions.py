"""`verify --repetitions`: check the noise map against a scan's real repetitions.

Pseudo-replicas share the map's noise covariance, so only real repetitions can show that it is
wrong. As in the paper's water-phantom experiment, all repetitions get the same reconstruction, and
the scanner's drift is removed:

1. The phase at the centre of k-space is fitted by a cubic in time, and divided out.
2. Each voxel's mean and linear trend are subtracted.

If the object is still, what remains is noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.polynomial import Polynomial

from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, check_limit
from exact_grappa.core.arrays import Bools, Complexes, Reals, safe_divide
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.tools.verify.agreement import Agreement, FinitePrescan, NoiseTally
from exact_grappa.tools.verify.examined_volume import ExaminedVolume

_LEAST_REPETITIONS = 6
"""The cubic takes four points, and the mean and the trend use up two images. With fewer than this,
too little would be left to judge."""
_CENTRAL_LINES = 16
"""The drift is measured on this many of the strongest lines. Weaker ones would add mostly noise."""
_MOST_MASKS = 16
"""Bounds the fits and the memory for a scan whose sampling changes with every repetition. Volumes
with further masks are ignored."""


@dataclass(frozen=True)
class RepetitionCheck:
    """What the repetitions showed.

    Attributes:
        repetitions: How many were compared.
        phase_drift: The range of the phase that was removed, in degrees.
        magnitude_change: The relative change from first to last that was removed.
        prescan: The size of the noise prescan that the limits allow for, or None if the covariance
            is not from a prescan.
        agreement: The verdict on the noise map.
    """

    repetitions: int
    phase_drift: float
    magnitude_change: float
    prescan: FinitePrescan | None
    agreement: Agreement


class _Series:
    """Repetitions with one sampling mask, all reconstructed by the model of the first.

    Attributes:
        first: The first volume with that mask. It need not be among the images.
        model: Its linear reconstruction.
        times: The repetition counter of each image.
        images: The complex images, each (z, y, x), in the order of their arrival.
    """

    def __init__(self, first: ExaminedVolume) -> None:
        self.first, self.model = first, first.linear_model
        self.times: list[int] = []
        self.images: list[Complexes] = []
        self._is_central = _strongest_lines(first.model_lines, self.model.sampling.mask.shape)
        self._first_centre = self._central_samples(first.model_lines)
        self._echoes: list[complex] = []
        """For each image: the inner product of its central lines with those of `first`."""

    def add(self, chosen: ChosenVolume) -> None:
        """Reconstruct one more repetition."""
        lines = self.first.fit.lines_for_model(chosen.volume.kspace)
        self.times.append(chosen.volume.key.repetition)
        self.images.append(reconstruct_image(self.model, lines))
        self._echoes.append(complex(np.vdot(self._first_centre, self._central_samples(lines))))

    def drift(self) -> tuple[Reals, Reals]:
        """Return the fitted phase, in radians, and the fitted magnitude of each image's echo."""
        times = np.array(self.times)
        by_time = np.argsort(times)
        echoes = np.array(self._echoes)[by_time]
        phase = Polynomial.fit(times[by_time], np.unwrap(np.angle(echoes)), deg=3)
        magnitude = Polynomial.fit(times[by_time], abs(echoes), deg=1)
        return phase(times), magnitude(times)

    def tally_noise(self, phase: Reals) -> NoiseTally:
        """Remove each image's `phase`, then the mean and the trend, and tally what remains.

        Residuals from a fitted line would be correlated. So the images are mixed by orthonormal
        contrasts, which are blind to a mean and a trend, and leave the noise independent.
        """
        images, times = np.array(self.images), np.array(self.times, float)
        contrasts = scipy.linalg.null_space([np.ones(len(times)), times - times.mean()]).T
        # Unlike `first.maps`, these are corrected for a short prescan, since this noise is real.
        tally = NoiseTally(exact_maps(self.first.model, self.first.model_lines).noise)
        for contrast in contrasts * np.exp(-1j * phase):
            tally.add(np.tensordot(contrast.astype(np.complex64), images, 1))
        return tally

    def _central_samples(self, lines: Lines) -> Complexes:
        """Return the central lines' samples, in an order that does not depend on their arrival."""
        central = lines.within(self._is_central)
        return central.slab(slice(None))[:, np.lexsort(central.positions.T)].astype(complex)


def _strongest_lines(lines: Lines, shape: tuple[int, ...]) -> Bools:
    """Mark the lines with the most signal in a (z, y) matrix."""
    norms = [np.linalg.norm(piece.astype(complex), axis=(0, 2)) for piece in lines.pieces]
    strongest = np.argsort(np.concatenate(norms))[-_CENTRAL_LINES:]
    mask = np.zeros(shape, bool)
    mask[tuple(lines.positions[strongest].T)] = True
    return mask


class Repetitions:
    """Collects the repetitions of the first volume that it is shown, and then checks them.

    Give its `watch` to `find_volume`, and call `check` once the scan is read.
    """

    def __init__(self) -> None:
        self._key: VolumeKey | None = None
        """The counters that the repetitions share, with the repetition set to 0."""
        self._all_series: list[_Series] = []

    def watch(self, chosen: ChosenVolume, examine: Callable[[], ExaminedVolume]) -> None:
        """Keep a volume's image, if the volume repeats the first one.

        Args:
            chosen: The next volume of the scan.
            examine: Fits that volume. It is called only for the first volume with each mask.
        """
        key = chosen.volume.key._replace(repetition=0)
        if self._key is None:
            self._key = key
        if key != self._key:
            return

        series = self._series_with(chosen.volume.sampling)
        if series is None:
            if len(self._all_series) == _MOST_MASKS:
                return
            series = _Series(examine())
            self._all_series.append(series)
            if not chosen.reuses_acs or not series.first.model.combination.linear:
                return  # A model is not independent of the noise that it was made from.
        if chosen.volume.key.repetition not in series.times:
            series.add(chosen)
        check_limit("the repetitions' images in bytes", self._image_bytes(), DEFAULT_BUFFER_BYTES)

    def check(self) -> RepetitionCheck:
        """Compare the noise map with the repetitions that have the commonest sampling mask.

        Raises:
            ExactGrappaError: There are too few of them.
        """
        longest = max(self._all_series, key=lambda series: len(series.times))
        count = len(longest.times)
        if count < _LEAST_REPETITIONS:
            raise ExactGrappaError(
                f"--repetitions needs {_LEAST_REPETITIONS} or more repetitions with the same "
                f"lines, besides the one that calibrates; this volume has {count}"
            )
        phase, magnitude = longest.drift()
        earliest = magnitude[[np.argmin(longest.times)]]
        latest = magnitude[[np.argmax(longest.times)]]
        noise = longest.first.chosen.noise
        prescan = FinitePrescan(noise.samples, len(noise.covariance)) if noise.samples else None
        return RepetitionCheck(
            repetitions=count,
            phase_drift=float(np.degrees(np.ptp(phase))),
            magnitude_change=float(safe_divide(latest - earliest, earliest).item()),
            prescan=prescan,
            agreement=longest.tally_noise(phase).agreement(prescan),
        )

    def _series_with(self, sampling: Sampling) -> _Series | None:
        for series in self._all_series:
            if sampling.same_as(series.model.sampling):
                return series
        return None

    def _image_bytes(self) -> int:
        return sum(image.nbytes for series in self._all_series for image in series.images)
