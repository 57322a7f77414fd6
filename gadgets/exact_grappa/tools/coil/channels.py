"""The noise of each receive channel, the correlation between them, and which of them are dead."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.core.arrays import Bools, Complexes, Reals, safe_divide
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.kspace.acs import central_box

_CENTRAL_SIDE = 8
"""The lines a side around the echo in which a channel must show signal."""
_LEAST_LIVE_POWER = 2
"""Separates a channel with signal from one with noise alone, as the power of those lines over the
noise's. Even with only 64 samples, noise stays 8 standard errors below it."""


@dataclass(frozen=True, eq=False)
class Channels:
    """The receive channels, in the order of the scan's data.

    Attributes:
        covariance: Their noise covariance, (coil, coil).
        is_dead: (coil,): those that have no noise, or nothing but noise.
        names: The name of each, from the scan's header. It is empty if the header has none.
    """

    covariance: Complexes
    is_dead: Bools
    names: tuple[str, ...]

    @classmethod
    def of(
        cls,
        volumes: Sequence[ChosenVolume],
        covariance: Complexes,
        labels: Sequence[tuple[str, str]],
    ) -> "Channels":
        """Examine the channels of a scan's slices. `labels` are the header's `coil_labels`."""
        has_noise = Prewhitening.of(covariance).backward.any(axis=1)
        has_signal = np.any([_has_signal(chosen) for chosen in volumes], axis=0)
        names = tuple(name for name, _ in labels) if len(labels) == len(covariance) else ()
        return cls(covariance, ~(has_noise & has_signal), names)

    @property
    def live(self) -> int:
        """The number of independent channels that are not dead."""
        if self.is_dead.all():
            return 0
        return Prewhitening.of(self.covariance[np.ix_(~self.is_dead, ~self.is_dead)]).channels

    @property
    def noise_levels(self) -> Reals:
        """Each channel's standard deviation over the median of the live ones, (coil,)."""
        deviation = np.sqrt(self.covariance.diagonal().real)
        return deviation / np.median(deviation[~self.is_dead])

    @property
    def correlation(self) -> Reals:
        """The magnitude of the correlation coefficients, (coil, coil). It is 0 without noise."""
        deviation = np.sqrt(self.covariance.diagonal().real)
        return safe_divide(abs(self.covariance), np.outer(deviation, deviation))

    @property
    def pair_correlations(self) -> Reals:
        """The `correlation` of each pair of live channels, (pair,)."""
        among_live = self.correlation[np.ix_(~self.is_dead, ~self.is_dead)]
        return among_live[np.triu_indices(len(among_live), 1)]


def _has_signal(chosen: ChosenVolume) -> Bools:
    """Mark the channels whose centre of k-space stands out from their noise, (coil,)."""
    lines, sampling = chosen.volume.lines, chosen.volume.sampling
    centre = lines.subset(central_box(lines, _CENTRAL_SIDE))
    power = np.mean(abs(centre.slab(slice(None)).astype(complex)) ** 2, axis=(0, 1))
    line_variance = sampling.variance[tuple(centre.positions.T)].mean()
    return power > _LEAST_LIVE_POWER * line_variance * chosen.noise.covariance.diagonal().real
