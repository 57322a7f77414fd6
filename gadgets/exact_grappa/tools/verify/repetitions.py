"""The maps against a scan's real repetitions, which alone can expose a wrong noise covariance.

As in the paper's water-phantom experiment, all repetitions get one reconstruction. The phase at
the centre of k-space is fitted by a cubic in time and removed, and a linear trend is subtracted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import DEFAULT_BUFFER_BYTES, check_limit
from exact_grappa.core.arrays import Complexes, Reals, safe_divide
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.tools.verify.agreement import Agreement, FinitePrescan, NoiseTally
from exact_grappa.tools.verify.fitted_volume import ExaminedVolume

LEAST_REPETITIONS = 6
_CENTRAL_LINES = 16
_MOST_MASKS = 16


@dataclass(frozen=True)
class RepetitionCheck:
    """What the repetitions showed."""

    repetitions: int
    phase_drift: float
    """The range of the phase that was removed, in degrees."""
    magnitude_change: float
    """The relative change from first to last that was removed."""
    prescan: FinitePrescan | None
    agreement: Agreement


class _Series:
    """Repetitions with one sampling, all reconstructed by the model of the first."""

    def __init__(self, fitted: ExaminedVolume) -> None:
        self.fitted, self.model = fitted, fitted.linear_model
        self.times: list[int] = []
        self.images: list[Complexes] = []
        self._echoes: list[complex] = []
        lines = fitted.fitted.lines
        energy = np.concatenate(
            [np.linalg.norm(p.astype(complex), axis=(0, 2)) for p in lines.pieces]
        )
        self._central = np.zeros(self.model.sampling.mask.shape, bool)
        self._central[tuple(lines.positions[np.argsort(energy)[-_CENTRAL_LINES:]].T)] = True
        self._first = self._centre(lines)

    def _centre(self, lines: Lines) -> Complexes:
        """Return the strongest lines, in an order that does not depend on their arrival."""
        central = lines.within(self._central)
        return central.slab(slice(None))[:, np.lexsort(central.positions.T)].astype(complex)

    def add(self, chosen: ChosenVolume) -> None:
        lines = self.fitted.fitted.fit.lines_for_model(chosen.volume.kspace)
        self.times.append(chosen.volume.key.repetition)
        self.images.append(reconstruct_image(self.model, lines))
        self._echoes.append(complex(np.vdot(self._first, self._centre(lines))))

    def drift(self) -> tuple[Reals, Reals]:
        """Return the fitted phase and magnitude of each repetition."""
        times, order = np.array(self.times), np.argsort(self.times)
        echoes, fit = np.array(self._echoes)[order], np.polynomial.Polynomial.fit
        phase = fit(times[order], np.unwrap(np.angle(echoes)), 3)
        return phase(times), fit(times[order], abs(echoes), 1)(times)


class Repetitions:
    """Collects the repetitions of the first volume that it is shown."""

    def __init__(self) -> None:
        self._key: VolumeKey | None = None
        self._series: list[_Series] = []

    def watch(self, chosen: ChosenVolume, fit: Callable[[], ExaminedVolume]) -> None:
        """Take a volume, if it is such a repetition."""
        key, sampling = chosen.volume.key._replace(repetition=0), chosen.volume.sampling
        self._key = self._key or key
        if key != self._key:
            return
        series = next(
            (each for each in self._series if sampling.same_as(each.model.sampling)), None
        )
        if series is None:
            if len(self._series) == _MOST_MASKS:
                return
            self._series.append(series := _Series(fit()))
            if not chosen.reuses_acs or not series.fitted.model.combination.linear:
                return  # A model is not independent of the noise that it was made from.
        if chosen.volume.key.repetition not in series.times:
            series.add(chosen)
        held = sum(image.nbytes for each in self._series for image in each.images)
        check_limit("the repetitions' images in bytes", held, DEFAULT_BUFFER_BYTES)

    def check(self) -> RepetitionCheck:
        """Judge the longest series."""
        series = max(self._series, key=lambda each: len(each.times))
        if (count := len(series.times)) < LEAST_REPETITIONS:
            raise ExactGrappaError(
                f"--repetitions needs {LEAST_REPETITIONS} or more repetitions with the same lines, "
                f"besides the one that calibrates; this volume has {count}"
            )
        phase, magnitude = series.drift()
        images, times = np.array(series.images), np.array(series.times, float)
        # Orthonormal contrasts remove the mean and the trend, and leave the noise independent.
        contrasts = scipy.linalg.null_space([np.ones(count), times - times.mean()]).T
        tally = NoiseTally(exact_maps(series.fitted.model, series.fitted.fitted.lines).noise)
        for contrast in contrasts * np.exp(-1j * phase):
            tally.add(np.tensordot(contrast.astype(np.complex64), images, 1))
        noise = series.fitted.fitted.chosen.noise
        prescan = FinitePrescan(noise.samples, len(noise.covariance)) if noise.samples else None
        first, last = magnitude[[times.argmin()]], magnitude[[times.argmax()]]
        change = float(safe_divide(last - first, first)[0])
        drift = float(np.degrees(np.ptp(phase)))
        return RepetitionCheck(count, drift, change, prescan, tally.agreement(prescan))
