"""What is known of a scan's noise, whichever source it came from."""

from dataclasses import dataclass

from exact_grappa.core.arrays import Complexes, Reals
from exact_grappa.core.covariance.correlation import Correlation

AMPLE_SAMPLES = 200
"""For each channel. From here on, the maps' bias is under 0.5 %, and is not corrected."""


@dataclass(frozen=True, eq=False)
class Noise:
    """A covariance, and where it came from."""

    covariance: Complexes
    """(coil, coil), of one sample."""
    source: str = "given"
    """The attribute NoiseSource."""
    samples: int | None = None
    """For each coil, if the covariance is their sample covariance."""
    profile: Reals | None = None
    """(x,): the factor on the covariance in each plane, if that is not the same in all."""
    correlation: Correlation | None = None
    """Between the planes; none if None."""
