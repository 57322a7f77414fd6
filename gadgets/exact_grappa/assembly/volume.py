"""What assembly hands on: a clean volume, calibration lines alone, or the news of a lost volume.

A volume is the k-space of one image: one repetition, slice, contrast, phase and set. Its lines are
in hybrid space, which means that they are already transformed along the readout. Positions are
(z, y) indices into the encoded matrix, whose centre is at `size // 2`.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import ismrmrd
import numpy as np

from exact_grappa.assembly.epi.added_phase import AddedPhase
from exact_grappa.assembly.geometry import Geometry
from exact_grappa.assembly.line import Specimen
from exact_grappa.assembly.readout.readout import Readout
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Reals
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines, among
from exact_grappa.core.kspace.sampling import Sampling

AcsKind = Literal["embedded", "separate", "centre", "time average", "single-band"]
"""Where calibration lines come from. They are flagged within the image or in a block of their own;
or they are the fully sampled centre of an unflagged scan, the average of a lattice that shifts with
time, or the single-band reference of a multiband scan."""


class VolumeError(ExactGrappaError):
    """One volume cannot be made, which says nothing against the other volumes of its scan."""


class VolumeKey(NamedTuple):
    """The counters that tell volumes apart. Volumes are sent in the order of their keys.

    The `average` is None, unless assembly has kept apart averages that differ in phase.
    """

    repetition: int
    slice: int
    contrast: int
    phase: int
    set: int
    average: int | None = None

    @classmethod
    def of(cls, head: ismrmrd.AcquisitionHeader) -> "VolumeKey":
        """Return the key of the volume that a line belongs to."""
        counters = head.idx
        return cls(
            counters.repetition, counters.slice, counters.contrast, counters.phase, counters.set
        )

    @property
    def counters(self) -> dict[str, int]:
        """The counters by name. The average is among them only if it was kept apart."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    @property
    def without_slice(self) -> "VolumeKey":
        """What the key shares with those of the other slices of its stack."""
        return self._replace(slice=0)

    def name(self, counters_in_use: frozenset[str] = frozenset()) -> str:
        """Name the volume for a message, by the counters that are not 0 or that are in use."""
        named = [
            f"{counter} {value}"
            for counter, value in self.counters.items()
            if value or counter in counters_in_use or counter == "average"
        ]
        return ", ".join(named) or "repetition 0"


class LostVolume(NamedTuple):
    """A volume that cannot be made, and why."""

    key: VolumeKey
    error: ExactGrappaError


@dataclass(frozen=True, eq=False)
class AcsLines:
    """The autocalibration signal (ACS): the lines that GRAPPA weights are fitted to.

    Attributes:
        lines: The lines, with any repeats averaged. Unless they lie within the image's own
            k-space, their positions are known only up to a common shift.
        kind: Where they come from.
        key: The volume that brought them, if a single one did.
        heads: For a separate ACS, the headers of its first and its last line.
    """

    lines: Lines
    kind: AcsKind
    key: VolumeKey | None = None
    heads: tuple[ismrmrd.AcquisitionHeader, ...] = ()

    @property
    def is_scattered(self) -> bool:
        """Whether flagged lines form a lattice, so that only several frames together calibrate."""
        if self.kind != "embedded":
            return False
        positions = self.lines.positions
        steps = np.eye(2, dtype=int)[np.ptp(positions, axis=0) > 0]
        return not all(among(positions + step, positions).any() for step in steps)


@dataclass(frozen=True, eq=False)
class SampledKspace:
    """The arrays of a volume that a fit needs. They may also come from a Python caller.

    Attributes:
        lines: The acquired lines, one for each position. In a multiband scan they hold all the
            slices of a group at once.
        sampling: Which lines are acquired, which are to be filled, and how noisy each is.
        grid: The voxels of the image.
        frequencies: For each kind of line, the readout frequencies that it has samples at, in
            cycles per x plane. Only a filter along the readout needs them.
        padding: The length of the readout's FFT over that of a full readout.
        added_phase: What ghost correction, or the correction echoes, did to the lines.
    """

    lines: Lines
    sampling: Sampling
    grid: Grid
    frequencies: tuple[Reals, ...] = ()
    padding: float = 1
    added_phase: AddedPhase | None = None

    @property
    def shared_band(self) -> tuple[float, float]:
        """The lowest and the highest readout frequency that every line has."""
        lowest = max(float(frequencies[0]) for frequencies in self.frequencies)
        highest = min(float(frequencies[-1]) for frequencies in self.frequencies)
        return lowest, highest


@dataclass(frozen=True, eq=False)
class Volume:
    """An assembled volume.

    Attributes:
        key: Its counters.
        head: The header of its first imaging line, which gives its position and directions.
        kspace: Its lines and their sampling.
        geometry: The size and the field of view of its image.
        readout: The readout of the scan.
        has_shutter: Whether an elliptical shutter leaves out the corners of k-space.
        acs: The calibration lines that it brought, if any.
        specimens: Some of its imaging lines as they were before the readout was cropped.
    """

    key: VolumeKey
    head: ismrmrd.AcquisitionHeader
    kspace: SampledKspace
    geometry: Geometry
    readout: Readout
    has_shutter: bool
    acs: AcsLines | None
    specimens: tuple[Specimen, ...]

    @property
    def lines(self) -> Lines:
        """The acquired lines."""
        return self.kspace.lines

    @property
    def sampling(self) -> Sampling:
        """Which lines are acquired, and which are to be filled."""
        return self.kspace.sampling

    @property
    def embedded_acs_mask(self) -> Bools:
        """The (z, y) lines of an ACS that is embedded in this volume. It may mark none."""
        if self.acs and self.acs.kind == "embedded" and not self.acs.is_scattered:
            return self.acs.lines.mask(self.sampling.mask.shape)
        return np.zeros_like(self.sampling.mask)


Outcome = Volume | AcsLines | LostVolume
"""What the lines under one key become. Calibration lines without imaging lines are `AcsLines`."""
