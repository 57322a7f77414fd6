"""The names of sampling patterns, such as `2x2`, `caipi:2x2:1` or `vd:2.5`.

The setting `undersample` and the simulator take these names. A name is parsed here, so that it can
be checked before a scan's matrix is known. `core/kspace/patterns.py` then makes its mask.
"""

import re
from typing import NamedTuple

from exact_grappa.common.errors import UsageError, quoted

PATTERN_FORMS = "full, YxZ (a lattice, such as 2x2), caipi[:YxZ[:SHIFT]], vd[:R], random[:R]"
"""The valid names, as errors and the help list them."""

_SHORT_NAMES = {"full": "1x1", "vd": "vd:2.5", "random": "random:2"}
"""What each name stands for when it is given without numbers."""
_ONE_TO_99 = r"[1-9]\d?"
_LATTICE = rf"(?P<step_y>{_ONE_TO_99})(?:x(?P<step_z>{_ONE_TO_99}))?"
_CAIPI = rf"caipi:(?P<step_y>{_ONE_TO_99})x(?P<step_z>{_ONE_TO_99})(?::(?P<shift>\d\d?))?"
_DENSITY = rf"(?P<kind>vd|random):(?P<acceleration>{_ONE_TO_99}(?:\.\d+)?)"


class LatticeName(NamedTuple):
    """A regular pattern.

    Attributes:
        step_y: One line in this many is acquired along ky.
        step_z: One line in this many is acquired along kz.
        shift: The CAIPIRINHA shift. Each acquired ky row lies this many partitions further along
            kz than the one before it.
    """

    step_y: int
    step_z: int
    shift: int


class DensityName(NamedTuple):
    """A pattern that is known only by its kind and its acceleration.

    Attributes:
        kind: `vd` for variable density, or `random`.
        acceleration: All lines over the acquired lines, without the calibration region.
    """

    kind: str
    acceleration: float


def parse_pattern_name(text: str, flat: bool = False) -> LatticeName | DensityName:
    """Return the pattern that a name stands for, or raise a `UsageError`.

    Args:
        text: The name, in one of the `PATTERN_FORMS`.
        flat: Whether the scan is 2D. It then has no kz, so a plain `caipi` means `2x1`.
    """
    name = text.strip().lower()
    name = _SHORT_NAMES.get(name, name)
    if name in ("caipi", "caipirinha"):
        name = "2x1" if flat else "caipi:1x2"

    lattice = re.fullmatch(_LATTICE, name)
    if lattice:
        step_z = int(lattice["step_z"]) if lattice["step_z"] else 1
        return LatticeName(int(lattice["step_y"]), step_z, shift=0)
    caipi = re.fullmatch(_CAIPI, name)
    if caipi:
        shift = int(caipi["shift"]) if caipi["shift"] else 1
        return LatticeName(int(caipi["step_y"]), int(caipi["step_z"]), shift)
    density = re.fullmatch(_DENSITY, name)
    if density:
        return DensityName(density["kind"], float(density["acceleration"]))
    raise UsageError(f"unknown pattern {quoted(text)}; valid: {PATTERN_FORMS}")
