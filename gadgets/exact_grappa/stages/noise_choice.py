"""Which noise covariance a volume gets."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Complexes
from ..core.calibration import Warn
from ..core.errors import ExactGrappaError
from ..core.mad import estimate_covariance
from ..mrd.noise import Prescan
from ..mrd.readout import Readout
from ..mrd.volume import Volume
from .context import Context

_SHORT_PRESCAN = 10
"""Samples per channel and coil below which the noise map is more than 5 % too low."""


@dataclass(frozen=True, eq=False)
class Noise:
    """A covariance, and where it came from."""

    covariance: Complexes
    """(coil, coil), of one sample."""
    source: str
    """prescan, separate, whitened or mad."""
    samples: int | None = None


class NoiseChoice:
    """In order: a measurement that the user named, the scan's own, a remembered one, the data."""

    def __init__(self, context: Context, setting: str, own: Prescan, warn: Warn) -> None:
        self._context, self._setting, self._own, self._warn = context, setting, own, warn
        self._measured: tuple[Prescan, int, Noise | None] | None = None

    def _prescan(self) -> Prescan | None:
        if self._setting == "mad":
            return None
        if (
            self._setting == "whitened"
        ):  # Whitening swallows the noise lines, so any left are valid.
            return self._own if self._own.line_count else None
        if self._context.noise or self._own.line_count:
            return self._context.noise or self._own
        store = self._context.noise_store
        return store.find(self._context.header) if store else None

    def _measure(self, prescan: Prescan, coils: int, readout: Readout) -> Noise | None:
        covariance, samples = prescan.covariance(self._context.header, coils, readout)
        if not covariance.any():
            self._warn("the noise lines hold only zeros")
            return None
        if samples <= coils:
            raise ExactGrappaError(
                f"the noise prescan has {samples} samples in the image's band, too few for "
                f"{coils} coils; acquire a longer one, or set noise_source=mad"
            )
        if samples < _SHORT_PRESCAN * coils:
            self._warn(
                f"the noise prescan is short ({samples} samples for {coils} coils): the noise map "
                f"may be about {100 * coils / samples:.0f} % too low"
            )
        return Noise(covariance, "prescan" if prescan is self._own else "separate", samples)

    def _from_data(self, volume: Volume, readout: Readout) -> Noise:
        estimate = estimate_covariance(volume.lines, volume.sampling, volume.band)
        if self._setting == "whitened":
            # Gadgetron leaves a variance of 2 in the passband, and 2 b over the whole band.
            level = 2 * (1 if readout.passband < 1 else self._context.header.noise_bandwidth)
            quartiles = np.percentile(np.linalg.eigvalsh(estimate), [25, 50]) / level
            if quartiles[0] > 1 / 3 and quartiles[1] < 2:
                return Noise(level * np.eye(len(estimate), dtype=complex), "whitened")
            self._warn(
                "noise_source is whitened, but the data's noise is not; Gadgetron passes data on "
                "unchanged when it has no noise measurement"
            )
        if self._setting != "mad":
            absent = " (the one that the header names is unknown here)"
            named = self._setting == "auto" and self._context.header.noise_ids
            self._warn(
                f"no noise measurement{absent if named else ''}: the noise is estimated from the "
                "data by the wavelet MAD, so the maps are less certain"
            )
        return Noise(estimate, "mad")

    def choose(self, volume: Volume, readout: Readout, earlier: Noise | None) -> Noise:
        """Return the best noise known now. An `earlier` estimate from the data is not repeated."""
        if prescan := self._prescan():
            if not self._measured or self._measured[:2] != (prescan, prescan.line_count):
                measured = self._measure(prescan, volume.lines.coils, readout)
                self._measured = prescan, prescan.line_count, measured
            if self._measured[2]:
                return self._measured[2]
        return earlier or self._from_data(volume, readout)
