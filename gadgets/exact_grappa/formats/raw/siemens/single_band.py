"""Choose the lines that calibrate a Siemens multiband scan, if it has two kinds.

Siemens flags single-band references with SLICE_ACCEL_REFSCAN, and their navigators with
SLICE_ACCEL_PHASCOR. A scan that is also accelerated within the slice may have an ordinary ACS as
well. Both would be filed as the calibration lines of their slice, and be averaged although their
contrasts may differ. So one kind is used, and the other is set aside. The references are used
unless they skip lines as the image does, since no kernel can then be fitted to them.
"""

from dataclasses import dataclass, field

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, note
from exact_grappa.core.arrays import Bools
from exact_grappa.formats.raw.siemens.definitions import Heads, has_flag


def _is_acs(heads: Heads) -> Bools:
    """Mark the lines of the ordinary ACS that are not imaging lines, and their navigators."""
    is_imaging_too = has_flag(heads, "PATREFANDIMASCAN")
    return has_flag(heads, "PATREFSCAN") & ~is_imaging_too


def _is_reference(heads: Heads) -> Bools:
    """Mark the single-band references that are not that ACS too, and their navigators."""
    return has_flag(heads, "SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR") & ~_is_acs(heads)


@dataclass
class CalibrationKinds:
    """The kinds of calibration line that a measurement has.

    Attributes:
        has_acs: Whether it has an ordinary ACS.
        reference_ky: The ky counters of its single-band references.
    """

    has_acs: bool = False
    reference_ky: set[int] = field(default_factory=set)

    def add(self, heads: Heads) -> None:
        """Take note of a batch of lines."""
        has_k_space = ~has_flag(heads, "PHASCOR", "SLICE_ACCEL_PHASCOR", "NOISEADJSCAN")
        self.has_acs |= bool((_is_acs(heads) & has_k_space).any())
        self.reference_ky.update(
            heads["Counter"]["Lin"][_is_reference(heads) & has_k_space].tolist()
        )

    @property
    def _has_both(self) -> bool:
        return self.has_acs and bool(self.reference_ky)

    @property
    def _references_skip_lines(self) -> bool:
        return not any({ky + 1, ky + 2} <= self.reference_ky for ky in self.reference_ky)

    def is_unused(self, heads: Heads) -> Bools:
        """Mark the lines of the kind that is set aside, (line,)."""
        if not self._has_both:
            return np.zeros(len(heads), bool)
        return _is_reference(heads) if self._references_skip_lines else _is_acs(heads)

    def notes(self) -> list[Diagnostic]:
        """Say which kind is used, if there was a choice."""
        if not self._has_both:
            return []
        if self._references_skip_lines:
            choice = "the references skip lines, so the ACS is used, and they are"
        else:
            choice = "the references are used, and the ACS is"
        text = (
            f"the scan has both single-band references and an ACS; {choice} counted as dummy lines"
        )
        return [note("two-calibrations", text)]
