"""Note which of Siemens' flags the lines of a measurement have, and warn of those not understood.

Most of these flags have no ISMRMRD form, so only the reader of the .dat file can see them.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.formats.raw.siemens.definitions import Heads, flag_bit, flag_names
from exact_grappa.formats.raw.siemens.line_heads import ismrmrd_flags
from exact_grappa.mrd import flags
from exact_grappa.mrd.flag_table import SIEMENS_FLAGS, UNLISTED, Status, not_understood_warning

_USUAL_IN_ACS = flag_bit("SKIP_ONLINE_PHASCOR") | flag_bit("SKIP_REGRIDDING")
"""These suit the FLASH calibration of an EPI scan, whose lines get no ghost correction."""


def _union(heads: Heads) -> int:
    return int(np.bitwise_or.reduce(heads["EvalInfoMask"]))


@dataclass
class UsedFlags:
    """The flags of a measurement, as masks.

    Attributes:
        on_any_line: The flags of all the lines.
        in_image: The flags of the imaging lines, and of the calibration lines.
    """

    on_any_line: int = 0
    in_image: int = 0

    def add(self, heads: Heads) -> None:
        """Take note of a batch of lines."""
        translated = ismrmrd_flags(heads)
        is_used = (translated & np.uint64(flags.NEVER_IN_IMAGE)) == 0
        only_calibrates = (translated & np.uint64(flags.CALIBRATION_ONLY)) > 0
        self.on_any_line |= _union(heads)
        self.in_image |= _union(heads[is_used & ~only_calibrates])
        self.in_image |= _union(heads[is_used & only_calibrates]) & ~_USUAL_IN_ACS

    def warnings(self) -> list[Diagnostic]:
        """Return a warning for each flag in the image that is not understood."""
        entries = {name: SIEMENS_FLAGS.get(name, UNLISTED) for name in flag_names(self.in_image)}
        return [
            not_understood_warning("Siemens' flag", name, entry)
            for name, entry in entries.items()
            if entry.status is Status.NOT_UNDERSTOOD
        ]
