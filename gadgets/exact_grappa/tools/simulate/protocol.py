"""What a simulated scan acquires: its lines, its slices and its noise."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.limits import MAX_COILS, MAX_SAMPLES, check_limit, check_matrix
from exact_grappa.common.pattern_names import LatticeName, parse_pattern_name
from exact_grappa.core.arrays import Bools, Complexes, Ints, Reals
from exact_grappa.core.kspace.patterns import Pattern, acs_mask, parse_pattern
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.phantom import coil_covariance

FOV_MM = 240.0
DWELL_US = 5.0
DEVIATION = 4.0
"""Of each real part. With 1, raw data would pass for data that Gadgetron has whitened."""
_STACK_MM = 144.0
_STACK_CENTRE_MM = 6.0
"""Off the head's centre, so that no two slices look alike."""


@dataclass(frozen=True)
class Multiband:
    """Slices that are excited together, evenly spread over the stack."""

    factor: int = 2
    shift: float = 1 / 2
    """On the n-th acquired line from the centre, the j-th lowest slice of a group has the phase
    exp(2 pi i shift j n)."""
    shifted_references: bool = False
    """Whether the single-band references hold the shift, as CMRR's do and Siemens' own do not."""
    flagged_references: bool = True
    """Whether they are flagged as calibration, or only the first occurrence of each slice."""
    stated: bool = True
    """Whether the header gives the factor and the shift. siemens_to_ismrmrd's does not."""


@dataclass(frozen=True)
class SimulatedProtocol:
    """Sizes are in the scanner's order: the readout first."""

    matrix: tuple[int, int, int] = (64, 64, 32)
    """(x, y, z)."""
    coils: int = 16
    pattern: str = "2x2"
    calibration: tuple[int, int] = (24, 16)
    """(y, z) lines."""
    ellipse: bool = False
    snr: float = 25.0
    """The coils' RMS magnitude, averaged over the object, over the noise's standard deviation."""
    correlation: float = 0.1
    repetitions: int = 1
    """Only the first has an ACS."""
    seed: int = 0
    oversampling: int = 1
    noise_lines: int = 64
    slices: int = 1
    interleaved: bool = False
    """Whether the slice counter takes every other slice first, and then the rest."""
    separate: bool = False
    """Whether the ACS is a scan of its own. With EPI or multiband, it always is."""
    partial_fourier: tuple[float, float] = (1, 1)
    """The acquired part of (y, z). The first lines are left out."""
    activation: float = 0.0
    """The relative amplitude with which the signal of three regions changes over time."""
    epi: Epi | None = None
    multiband: Multiband | None = None

    def __post_init__(self) -> None:
        if problems := [text for text, holds in self._rules().items() if not holds]:
            raise UsageError("; ".join(problems))
        x, y, z = self.matrix
        try:
            check_matrix("the matrix", z * self.slices, y, x * self.oversampling)
            check_limit("the number of coils", self.coils, MAX_COILS)
            check_limit("the readout's length", self.samples, MAX_SAMPLES)
        except ExactGrappaError as error:
            raise UsageError(str(error)) from None

    def _rules(self) -> dict[str, bool]:
        rules = {
            "coils must be at least 1": self.coils >= 1,
            "snr must be positive": self.snr > 0,
            "correlation must be from 0 to below 1": 0 <= self.correlation < 1,
            "repetitions must be from 1 to 65535": 1 <= self.repetitions < 2**16,
            "oversampling must be at least 1": self.oversampling >= 1,
            "seed, noise lines and calibration sizes cannot be negative": (
                min(self.seed, self.noise_lines, *self.calibration) >= 0
            ),
            "slices must be at least 1": self.slices >= 1,
            "several slices need a 2D matrix": self.slices <= 1 or self.matrix[2] == 1,
            "partial Fourier must be above 1/2, and at most 1": all(
                0.5 < part <= 1 for part in self.partial_fourier
            ),
            "activation must be from 0 to 1": 0 <= self.activation <= 1,
        }
        if self.epi or self.multiband:
            is_lattice = isinstance(parse_pattern_name(self.pattern), LatticeName)
            rules["the pattern of EPI or multiband must be full, a lattice or caipi"] = is_lattice
        if epi := self.epi:
            rules |= {
                "shots must be at least 1": epi.shots >= 1,
                "the ramp must be from 0 to 0.5": 0 <= epi.ramp <= 0.5,
                "ramp sampling needs an oversampling of 2 or more": (
                    not epi.ramp or self.oversampling >= 2
                ),
                "the ghost, the drift and their variation must be finite": all(
                    map(math.isfinite, (*epi.ghost, epi.drift, epi.variation))
                ),
            }
        if multiband := self.multiband:
            rules |= {
                "the multiband factor must be at least 2, and divide the number of slices": (
                    multiband.factor >= 2 and self.slices % multiband.factor == 0
                ),
                "the CAIPI shift must be between -1 and 1": abs(multiband.shift) < 1,
            }
        return rules

    @property
    def shape(self) -> tuple[int, int, int]:
        """(z, y, x)."""
        return self.matrix[::-1]

    @property
    def samples(self) -> int:
        """Of a line."""
        return self.matrix[0] * self.oversampling

    @property
    def first_lines(self) -> tuple[int, int]:
        """The (z, y) counters at which partial Fourier begins."""
        (z, y, _), (part_y, part_z) = self.shape, self.partial_fourier
        return z - math.ceil(round(part_z * z, 6)), y - math.ceil(round(part_y * y, 6))

    def _in_support(self, mask: Bools) -> Bools:
        z, y = np.indices(mask.shape)
        return mask & (z >= self.first_lines[0]) & (y >= self.first_lines[1])

    @cached_property
    def sampling(self) -> Pattern:
        """The pattern, without the ACS."""
        whole = parse_pattern(self.pattern, self.shape[:2], self.seed)
        return Pattern(self._in_support(whole.mask), whole.steps)

    @cached_property
    def acs(self) -> Bools:
        """The ACS, (z, y)."""
        return self._in_support(acs_mask(self.shape[:2], *self.calibration, self.ellipse))

    @property
    def embedded(self) -> bool:
        """Whether the ACS is part of the first repetition."""
        return not (self.separate or self.epi or self.multiband)

    @property
    def mask(self) -> Bools:
        """The lines of the pattern and of the ACS, (z, y)."""
        return self.sampling.mask | self.acs

    @property
    def covariance(self) -> Complexes:
        """E[n n^H] of one imaging sample, (coil, coil). The signal is scaled to the SNR."""
        noise_level = 0 if math.isinf(self.snr) else 2 * DEVIATION**2
        return noise_level * coil_covariance(self.coils, self.correlation)

    @property
    def slice_spacing(self) -> float:
        """In mm."""
        return _STACK_MM / self.slices

    @property
    def _ranks(self) -> Ints:
        """Each slice's place in the stack, from the lowest, by its counter."""
        ranks = np.arange(self.slices)
        return np.concatenate([ranks[::2], ranks[1::2]]) if self.interleaved else ranks

    @property
    def heights(self) -> Reals:
        """Each slice's position along z in mm, by its counter."""
        centre = _STACK_CENTRE_MM if self.slices > 1 else 0
        return centre + (self._ranks - (self.slices - 1) / 2) * self.slice_spacing

    @property
    def groups(self) -> Ints:
        """The counters of the slices that are excited together, (group, slice from the lowest)."""
        factor = self.multiband.factor if self.multiband else 1
        groups = np.argsort(self._ranks).reshape(factor, -1).T
        return groups[np.argsort(groups[:, 0])]
