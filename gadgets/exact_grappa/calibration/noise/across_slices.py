"""Share one estimate of the noise between the slices of a scan, if they have the same channels.

Physical coils have the same noise in every slice, so the first estimate from planes without an
object serves the whole scan. Gadgetron's PCACoilGadget drops the noise lines and mixes each slice's
channels differently. One slice's estimate can then leave another's noise map 40 % too low.
"""

import numpy as np

from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.noise.from_data import estimated_noise
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.coils.prewhitening import Prewhitening
from exact_grappa.core.covariance.line_samples import rows_outwards, samples_of_rows
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.multiband.principal_components import are_principal_components

_CENTRAL_LINES = 4
"""So many lines around the centre of k-space show which channel has most signal."""
_SAME_NOISE = 0.01
"""The mean squared difference of two estimates, relative and beyond twice that of chance, up to
which they are one noise. Mixing coils whose correlation is only 0.1 gives about ten times that."""


def _may_be_mixed(volume: Volume) -> bool:
    """Say whether one of the first two channels is the strongest, as principal components are."""
    rows = rows_outwards(volume.lines, volume.sampling)[:_CENTRAL_LINES]
    power = np.sum(abs(samples_of_rows(volume.lines, rows)) ** 2, axis=(0, 1))
    return bool(power.argmax() <= 1)


def _differ(own: Noise, shared: Noise) -> bool:
    """Say whether two estimates from empty planes differ by more than chance."""
    assert own.samples and shared.samples
    whiten = Prewhitening.of(shared.covariance).forward
    relative = whiten @ own.covariance @ whiten.conj().T / shared.covariance.diagonal().real.mean()
    channels = len(relative)
    difference = np.sum(abs(relative - np.eye(channels)) ** 2) / channels
    chance = channels * (1 / own.samples + 1 / shared.samples)
    return bool(difference > 2 * chance + _SAME_NOISE)


class SliceEstimates:
    """Estimates the noise of one scan's volumes from their data, as seldom as possible."""

    def __init__(self) -> None:
        self._by_slice: dict[int, Noise] = {}
        """The estimates from pure noise, which hold for every volume of a slice."""

    def of(self, volume: Volume) -> Noise:
        """Return the estimate for a volume.

        Raises:
            ExactGrappaError: The volume is too small for an estimate, and no other has given one.
        """
        estimate = self._by_slice.get(volume.key.slice) or self._of_new_slice(volume)
        if estimate.source == "background":
            self._by_slice[volume.key.slice] = estimate
        return estimate

    def _of_new_slice(self, volume: Volume) -> Noise:
        shared = next(iter(self._by_slice.values()), None)
        if shared is None:
            return estimated_noise(volume, force_mad=False)
        if not _may_be_mixed(volume):
            return shared
        try:
            own = estimated_noise(volume, force_mad=False)
        except ExactGrappaError:  # A volume may have too few lines.
            return shared
        if own.source == "background":
            return own if _differ(own, shared) else shared
        return own if are_principal_components([volume.lines]) else shared
