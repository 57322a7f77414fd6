"""The sampling patterns of `--patterns`. Only a lattice folds voxels, and so has a SENSE g."""

from typing import NamedTuple

from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.common.pattern_names import LatticeName, parse_pattern_name

_MOST_PATTERNS = 24
"""More would not fit on a printed page."""


class NamedLattice(NamedTuple):
    """A pattern, under the name that the user gave it."""

    name: str
    lattice: LatticeName

    @property
    def acceleration(self) -> int:
        """R: the number of voxels of the field of view that fold onto each other."""
        return self.lattice.step_y * self.lattice.step_z


def parse_patterns(text: str) -> list[NamedLattice]:
    """Parse a comma list such as "2,3,2x2,caipi:2x2:1". A name that is repeated counts once."""
    names = list(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    if len(names) > _MOST_PATTERNS:
        raise UsageError(f"--patterns takes up to {_MOST_PATTERNS} patterns, not {len(names)}")
    return [NamedLattice(name, _lattice(name)) for name in names]


def _lattice(name: str) -> LatticeName:
    try:
        pattern = parse_pattern_name(name)
    except UsageError:
        pattern = None
    if not isinstance(pattern, LatticeName):
        raise UsageError(
            f"--patterns takes lattices, since only they have a SENSE g, and {quoted(name)} is "
            "none; valid: Y, YxZ or caipi:YxZ:SHIFT, as in 2,3,2x2,caipi:2x2:1"
        )
    return pattern
