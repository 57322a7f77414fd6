"""The parameters of a simulated scan, and the lines, slices and noise that follow from them.

No signal is computed here. `simulation.py` extends the protocol with the methods that do so.
"""

import math
from collections.abc import Iterator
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
"""The field of view along every encoded axis, without oversampling. It suits a head."""
DWELL_US = 5.0
"""The time between two samples of an imaging or calibration line."""
NOISE_DEVIATION = 4.0
"""The noise's standard deviation in the real or the imaginary part of a sample. With 1, raw data
would pass for data that Gadgetron has whitened."""
_STACK_MM = 144.0
"""The length along z over which 2D slices are spread. It keeps them all inside the head."""
_STACK_CENTRE_MM = 6.0
"""The middle of a stack of slices. It is off the head's centre, so that no two look alike."""


@dataclass(frozen=True)
class Multiband:
    """The parameters of a simultaneous multi-slice scan.

    The slices that are excited together form a group, and are evenly spread over the stack. Each
    slice is also acquired alone, in the calibration region, as its single-band reference.

    Attributes:
        factor: The number of slices in a group.
        shift: The CAIPI shift, as a fraction of the field of view. On the n-th acquired line from
            the centre, the j-th lowest slice of a group has the phase exp(2 pi i shift j n).
        shifted_references: Whether the references hold the shift, as CMRR's do and Siemens' own do
            not.
        flagged_references: Whether the references are flagged as calibration lines. If they are
            not, they can only be recognized as the first occurrence of each slice.
        stated: Whether the header gives the factor and the shift. siemens_to_ismrmrd's does not.
    """

    factor: int = 2
    shift: float = 1 / 2
    shifted_references: bool = False
    flagged_references: bool = True
    stated: bool = True


@dataclass(frozen=True)
class SimulatedProtocol:
    """The parameters of a simulated scan. Impossible ones raise a `UsageError`.

    The parameters give sizes in the scanner's order, with the readout first. The properties give
    them in the order of the arrays, with the readout last.

    Attributes:
        matrix: The size of the image, (x, y, z). A 2D scan has a z of 1.
        coils: The number of receive channels.
        pattern: The name of the sampling pattern, such as `2x2` or `caipi:2x2:1`.
        calibration: The size of the calibration region (the ACS), in (y, z) lines.
        ellipse: Whether the ACS is the ellipse inscribed in that rectangle.
        snr: The coil images' RMS magnitude, averaged over the object, over the standard deviation
            of the noise's real part. Infinity gives a scan without noise.
        correlation: The magnitude of the noise correlation between any two coils.
        repetitions: The number of repetitions. Only the first has an ACS.
        seed: Fixes the noise, a random pattern and the variation between EPI shots.
        oversampling: The factor by which the readout is oversampled.
        noise_lines: The number of lines in the noise prescan.
        slices: The number of slices of a 2D matrix.
        interleaved: Whether the slice counter takes every other slice first, and then the rest.
        separate: Whether the ACS is a scan of its own. With EPI or multiband, it always is.
        partial_fourier: The acquired fraction of k-space along (y, z). The first lines are the
            ones that are left out.
        activation: The relative amplitude with which the signal of three regions changes over time.
        epi: The EPI readout, or None to acquire one line at a time.
        multiband: The simultaneous slices, or None to excite one slice at a time.
    """

    matrix: tuple[int, int, int] = (64, 64, 32)
    coils: int = 16
    pattern: str = "2x2"
    calibration: tuple[int, int] = (24, 16)
    ellipse: bool = False
    snr: float = 25.0
    correlation: float = 0.1
    repetitions: int = 1
    seed: int = 0
    oversampling: int = 1
    noise_lines: int = 64
    slices: int = 1
    interleaved: bool = False
    separate: bool = False
    partial_fourier: tuple[float, float] = (1, 1)
    activation: float = 0.0
    epi: Epi | None = None
    multiband: Multiband | None = None

    def __post_init__(self) -> None:
        problems = [*self._basic_problems(), *self._sequence_problems()]
        if problems:
            raise UsageError("; ".join(problems))
        size_z, size_y, _ = self.shape
        try:
            check_matrix("the matrix", size_z * self.slices, size_y, self.samples)
            check_limit("the number of coils", self.coils, MAX_COILS)
            check_limit("the readout's length", self.samples, MAX_SAMPLES)
        except ExactGrappaError as error:
            raise UsageError(str(error)) from None

    def _basic_problems(self) -> Iterator[str]:
        """Yield each rule that the parameters of any scan must obey, and that these do not."""
        if self.coils < 1:
            yield "coils must be at least 1"
        if not self.snr > 0:  # NaN is refused too.
            yield "snr must be positive"
        if not 0 <= self.correlation < 1:
            yield "correlation must be from 0 to below 1"
        if not 1 <= self.repetitions < 2**16:  # ISMRMRD's counters have 16 bits.
            yield "repetitions must be from 1 to 65535"
        if self.oversampling < 1:
            yield "oversampling must be at least 1"
        if min(self.seed, self.noise_lines, *self.calibration) < 0:
            yield "seed, noise lines and calibration sizes cannot be negative"
        if self.slices < 1:
            yield "slices must be at least 1"
        _, _, size_z = self.matrix
        if self.slices > 1 and size_z != 1:
            yield "several slices need a 2D matrix"
        if not all(0.5 < fraction <= 1 for fraction in self.partial_fourier):
            yield "partial Fourier must be above 1/2, and at most 1"
        if not 0 <= self.activation <= 1:
            yield "activation must be from 0 to 1"

    def _sequence_problems(self) -> Iterator[str]:
        """Yield each rule of EPI and of multiband that the parameters break."""
        epi, multiband = self.epi, self.multiband
        if (epi or multiband) and not isinstance(parse_pattern_name(self.pattern), LatticeName):
            yield "the pattern of EPI or multiband must be full, a lattice or caipi"
        if epi:
            if epi.shots < 1:
                yield "shots must be at least 1"
            if not 0 <= epi.ramp <= 0.5:
                yield "the ramp must be from 0 to 0.5"
            if epi.ramp != 0 and self.oversampling < 2:
                yield "ramp sampling needs an oversampling of 2 or more"
            if not all(math.isfinite(value) for value in (*epi.ghost, epi.drift, epi.variation)):
                yield "the ghost, the drift and their variation must be finite"
        if multiband:
            if multiband.factor < 2 or self.slices % multiband.factor != 0:
                yield "the multiband factor must be at least 2, and divide the number of slices"
            if not -1 < multiband.shift < 1:
                yield "the CAIPI shift must be between -1 and 1"

    @property
    def shape(self) -> tuple[int, int, int]:
        """The size of the image in the order of the arrays, (z, y, x)."""
        x, y, z = self.matrix
        return z, y, x

    @property
    def mask_shape(self) -> tuple[int, int]:
        """The number of lines along (z, y), acquired or not."""
        z, y, _ = self.shape
        return z, y

    @property
    def samples(self) -> int:
        """The number of samples in a line, with oversampling."""
        size_x, _, _ = self.matrix
        return size_x * self.oversampling

    @property
    def first_lines(self) -> tuple[int, int]:
        """The lowest (z, y) counters that partial Fourier leaves in the scan."""
        size_z, size_y = self.mask_shape
        fraction_y, fraction_z = self.partial_fourier
        return _first_line(size_z, fraction_z), _first_line(size_y, fraction_y)

    def _cut_to_partial_fourier(self, mask: Bools) -> Bools:
        first_z, first_y = self.first_lines
        z, y = np.indices(mask.shape)
        return mask & (z >= first_z) & (y >= first_y)

    @cached_property
    def sampling(self) -> Pattern:
        """The lines that every repetition acquires, which leave out the ACS, and their steps."""
        whole = parse_pattern(self.pattern, self.mask_shape, self.seed)
        return Pattern(self._cut_to_partial_fourier(whole.mask), whole.steps)

    @cached_property
    def acs(self) -> Bools:
        """The lines of the calibration region, (z, y)."""
        lines_y, lines_z = self.calibration
        whole = acs_mask(self.mask_shape, lines_y, lines_z, self.ellipse)
        return self._cut_to_partial_fourier(whole)

    @property
    def embedded(self) -> bool:
        """Whether the ACS is part of the first repetition, and not a scan of its own."""
        return not (self.separate or self.epi or self.multiband)

    @property
    def has_flash_calibration(self) -> bool:
        """Whether this is an EPI scan whose ACS is acquired with FLASH."""
        return self.epi is not None and self.epi.flash

    @property
    def calibration_encoding(self) -> int:
        """The index of the ACS's encoding in the header. FLASH has one of its own."""
        return 1 if self.has_flash_calibration else 0

    @property
    def mask(self) -> Bools:
        """The lines of the pattern and of the ACS, as a new (z, y) array."""
        return self.sampling.mask | self.acs

    @property
    def covariance(self) -> Complexes:
        """The noise covariance E[n n^H] of one imaging sample, (coil, coil).

        Every finite SNR has the same noise, since it is the signal that is scaled.
        """
        variance = 0 if math.isinf(self.snr) else 2 * NOISE_DEVIATION**2
        return variance * coil_covariance(self.coils, self.correlation)

    @property
    def slice_spacing(self) -> float:
        """The distance between the centres of neighbouring slices, in mm."""
        return _STACK_MM / self.slices

    @property
    def _places_in_stack(self) -> Ints:
        """Each slice's place in the stack, counted from the lowest, indexed by its counter."""
        places = np.arange(self.slices)
        if self.interleaved:
            return np.concatenate([places[::2], places[1::2]])
        return places

    @property
    def heights(self) -> Reals:
        """Each slice's position along z in mm, indexed by its counter."""
        centre = _STACK_CENTRE_MM if self.slices > 1 else 0
        return centre + (self._places_in_stack - (self.slices - 1) / 2) * self.slice_spacing

    @property
    def groups(self) -> Ints:
        """The counters of the slices that are excited together, (group, slice from the lowest).

        The groups are in the order of acquisition. Without multiband, each has one slice.
        """
        factor = self.multiband.factor if self.multiband else 1
        counters_from_lowest = np.argsort(self._places_in_stack)
        groups = counters_from_lowest.reshape(factor, -1).T
        return groups[np.argsort(groups[:, 0])]


def _first_line(size: int, acquired_fraction: float) -> int:
    # Rounding keeps a product that is a whole number but for float error from gaining a line.
    return size - math.ceil(round(acquired_fraction * size, 6))
