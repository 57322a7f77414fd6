"""The value that passes from one step of assembly to the next."""

from dataclasses import dataclass, field, replace

import numpy as np

from exact_grappa.assembly.collection.collected import VolumeLines
from exact_grappa.assembly.epi.added_phase import AddedPhase
from exact_grappa.assembly.epi.held_phase import HeldPhase
from exact_grappa.assembly.hybrid_lines import HybridLines
from exact_grappa.assembly.volume import VolumeKey
from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.core.arrays import Ints, Reals


@dataclass(frozen=True)
class Conventions:
    """What the first volumes of a scan settle for all its volumes, so that all are treated alike.

    Attributes:
        is_zero_filled: Whether lines of exact zeros stand for lines that were not acquired. None
            until a volume has shown it. In other scans a line counts because it arrived.
        has_zero_ends: Whether exact zeros at the ends of a line stand for an asymmetric echo.
        polarity_phase: In EPI, the phase between the two polarities in an early shot. Each polarity
            takes half of it, so a jump of 2 pi between volumes would flip the sign of the image.
        held_phases: In EPI without navigators, the ghost phase of each slice and contrast.
        averages_apart: The stacks of slices, by `VolumeKey.without_slice`, in which the averages of
            some slice differ in phase. All their slices keep their averages apart. Only the stacks
            that were finished last are listed.
    """

    is_zero_filled: bool | None = None
    has_zero_ends: bool = False
    polarity_phase: float | None = None
    held_phases: tuple[HeldPhase, ...] = ()
    averages_apart: frozenset[VolumeKey] = frozenset()

    def for_slice(self, counter: int) -> "Conventions":
        """Return the conventions without the phases of other slices."""
        if not self.held_phases:
            return self
        own = tuple(held for held in self.held_phases if held.slice == counter)
        return replace(self, held_phases=own)


@dataclass(frozen=True, eq=False)
class Draft:
    """A volume under assembly. A step returns a changed copy, and never writes to the samples.

    Attributes:
        collected: The lines as they were collected.
        conventions: What holds for the whole scan.
        imaging: The imaging lines.
        calibration: The lines that are flagged as calibration only.
        zero_lines: The (line, 2) counters of imaging lines that were stored as zeros, and dropped.
        dropped_zeros: The number of lines of zeros that were dropped, calibration lines included.
        dropped_copies: The number of exact copies that were dropped.
        trajectory_origin: Where a stored trajectory has the centre of k-space, if there is one.
        added_phase: What ghost correction, or the correction echoes, did to the imaging lines.
        warnings: What the steps so far have found doubtful, and their notes.
    """

    collected: VolumeLines
    conventions: Conventions
    imaging: HybridLines
    calibration: HybridLines
    zero_lines: Ints = field(default_factory=lambda: np.zeros((0, 2), int))
    dropped_zeros: int = 0
    dropped_copies: int = 0
    trajectory_origin: Reals | None = None
    added_phase: AddedPhase | None = None
    warnings: tuple[Diagnostic, ...] = ()

    def with_warnings(self, *warnings: Diagnostic) -> "Draft":
        """Return the draft with more warnings."""
        return replace(self, warnings=self.warnings + warnings) if warnings else self
