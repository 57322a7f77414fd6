"""The sizes of a scan's readout: from the samples of a line to the x planes of the image.

The readout is transformed before anything is fitted, with any padding and cropping along x, so the
GRAPPA kernel sees the very planes of the image. `transform.py` does the arithmetic.
"""

import math
from dataclasses import dataclass, replace

import ismrmrd
import numpy as np

from exact_grappa.assembly.readout.echo import Echo
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_SAMPLES
from exact_grappa.core.arrays import Reals
from exact_grappa.core.epi.ramps import Ramps
from exact_grappa.core.kspace.filters import tukey

_MOST_PADDING = 16
"""The largest factor of zero-padding along an axis. More is a mistake in the header, and would ask
for memory that the data do not justify."""


def fft_length(encoded: int, encoded_fov: float, size: int, fov: float, axis: str) -> int:
    """Return the length of the FFT that gives the wanted voxel size along one axis.

    Args:
        encoded: The size of the encoded matrix.
        encoded_fov: The field of view that it encodes, or 0 if that is unknown.
        size: The size of the reconstructed matrix.
        fov: The reconstructed field of view, in the same unit, or 0.
        axis: The name of the axis, for the error.
    """
    length = round(size * encoded_fov / fov) if encoded_fov and fov else max(encoded, size)
    if not 1 <= length <= min(_MOST_PADDING * encoded, MAX_SAMPLES):
        raise ExactGrappaError(
            f"along {axis}, the header's reconSpace asks for {length} points over the encoded "
            f"field of view, which has {encoded}; check both matrices and fields of view"
        )
    return length


@dataclass(frozen=True)
class Readout:
    """How the lines of a scan are transformed along x.

    Attributes:
        encoded: The number of samples in a full readout, oversampling included.
        fov: The field of view that a full readout encodes, in mm, or 0 if that is unknown.
        length: The length of the FFT.
        planes: The number of central points of the FFT that are kept.
        dwell: The first imaging line's dwell time in microseconds. All noise is referred to it.
        conjugated: Whether the samples are conjugated, to undo Siemens' Fourier sign.
        oriented: Whether the lines state their directions. Without any, no sign is wrong.
        echo: The first imaging line's echo, for which the noise along x is worked out.
        epi: Whether the lines come in echo trains.
        ramps: The gradient, if its ramps are sampled. The sizes above then describe the same
            protocol with evenly spaced samples.
        offset: With ramps, how far the slice lies off centre along x, over the image's width.
        taper: Without ramps, the fraction of a full readout that a Tukey window tapers.
    """

    encoded: int
    fov: float
    length: int
    planes: int
    dwell: float
    conjugated: bool = False
    oriented: bool = False
    echo: Echo | None = None
    epi: bool = False
    ramps: Ramps | None = None
    offset: float = 0
    taper: float = 0

    def for_slice(self, head: ismrmrd.AcquisitionHeader) -> "Readout":
        """Return the readout of the slice that a line lies in. Only ramp sampling depends on it."""
        if not (self.ramps and self.fov):
            return self
        distance = sum(a * b for a, b in zip(head.position, head.read_dir, strict=True))
        if not math.isfinite(distance):
            raise ExactGrappaError("a ramp-sampled line's position or read_dir is not finite")
        # The slices of a stack differ only by rounding, and then share their matrices.
        return replace(self, offset=round(distance, 2) * self.length / self.planes / self.fov)

    @property
    def passband(self) -> float:
        """The share of the receiver's band that the image keeps: 1/2 for twofold oversampling."""
        return self.ramps.step if self.ramps else self.planes / self.length

    def fits(self, echo: Echo) -> bool:
        """Say whether an imaging line may have this echo."""
        if self.ramps:
            return echo.samples == len(self.ramps.kept)
        return echo.samples <= self.encoded

    def check_fits(self, echo: Echo) -> None:
        """Refuse an imaging line whose echo does not fit."""
        if not self.fits(echo):
            samples = len(self.ramps.kept) if self.ramps else self.encoded
            line = "an EPI line" if self.ramps else "an imaging line"
            raise ExactGrappaError(
                f"{line} has {echo.samples} samples, but the scan's readout has {samples}"
            )

    def used_part(self, echo: Echo) -> Echo:
        """Return the part of an echo that the FFT takes: all of it, unless the image is coarser."""
        if self.ramps:
            echo = Echo(-(self.encoded // 2), self.encoded)
        if self.length >= self.encoded and echo.samples <= self.length:
            return echo  # The FFT is periodic, so a sample past its end still lands correctly.
        first = max(echo.first, -(self.length // 2))
        stop = min(echo.first + echo.samples, self.length - self.length // 2)
        if stop <= first:
            raise ExactGrappaError("a line has no sample within the reconstructed matrix")
        return Echo(first, stop - first)

    def taper_weights(self, echo: Echo) -> Reals:
        """Return the weight that the `taper` gives each sample of an echo, (sample,)."""
        return tukey((echo.first + np.arange(echo.samples)) / self.encoded, self.taper)

    def line_variance(self, echo: Echo, dwell: float) -> float:
        """Return a line's noise variance in one plane, over that of one sample at `self.dwell`.

        It is 1 for a full readout, and less for an asymmetric echo or a longer `dwell` time.
        """
        relative_bandwidth = self.dwell / dwell if dwell and self.dwell else 1
        used = self.used_part(echo)
        power = float((self.taper_weights(used) ** 2).sum()) if self.taper else used.samples
        return power / self.encoded * relative_bandwidth
