"""What is known of a scan's noise, in one form for all its sources.

Calibration chooses a `Noise` for each volume. The fit prewhitens with its covariance, and the maps
propagate it through the reconstruction.
"""

from dataclasses import dataclass

from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.core.covariance.correlation import Correlation

AMPLE_SAMPLES = 200
"""The noise samples for each channel from which a covariance is taken as known. With fewer, the
maps are corrected for its bias. From here on, that bias is under 0.5 %."""


@dataclass(frozen=True, eq=False)
class Noise:
    """A noise covariance, where it came from, and how the noise varies along the readout.

    Attributes:
        covariance: (coil, coil): E[n n^H] of one k-space sample.
        source: Where it came from, as the maps' attribute `NoiseSource` says: "prescan",
            "background" or "mad", for example.
        samples: The number of independent samples of each coil, if `covariance` is their sample
            covariance. With None, it is taken as known.
        profile: (x,): the factor on the covariance at each x, from the receiver's filter or from
            regridding. None means that it is 1 everywhere.
        correlation: How the noise is correlated along x. None means that it is not.
    """

    covariance: Complexes
    source: str = "given"
    samples: int | None = None
    profile: Reals | None = None
    correlation: Correlation | None = None
