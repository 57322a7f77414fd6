"""What a header or a setting says of the CAIPI shift, and the messages if the data do not agree."""

from dataclasses import dataclass
from fractions import Fraction

from exact_grappa.common.diagnostics import Diagnostic, note, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Reals

_NO_ROLL = 0.01
"""In cycles per line. A smaller common phase makes ghosts of a few percent at most, and allows for
the rounding of the slices' positions."""


def as_fraction(shift: float) -> Fraction:
    """Return a CAIPI shift as a fraction."""
    return Fraction(shift).limit_denominator(1000)


def spell_shift(shift: float) -> str:
    """Write a CAIPI shift as the setting `fov_shift` takes it, such as "-1/3"."""
    return str(as_fraction(shift))


@dataclass(frozen=True)
class StatedShift:
    """What a header or a setting says of the CAIPI shift.

    Attributes:
        value: The shift in the samples as they were stored, as a fraction of the field of view.
            It is None if nothing states it.
        source: What stated it, in the words that messages use.
        signed: Whether its sign can be trusted. Siemens' protocols give only its size.
        firm: Whether the scan is refused if the data show another shift. Otherwise the data are
            believed, with a warning.
        sign: -1 if the lines are the conjugates of the stored samples, which reverses the shift.
    """

    value: float | None
    source: str = "fov_shift"
    signed: bool = True
    firm: bool = True
    sign: int = 1

    @property
    def as_stored(self) -> float:
        """The shift in the stored samples, or 0 if nothing states it."""
        return self.value if self.value else 0

    @property
    def in_lines(self) -> float:
        """The shift in the lines that are reconstructed, or 0 if nothing states it."""
        return self.sign * self.as_stored


def overruled(stated: StatedShift, relative_shift: float) -> Diagnostic:
    """Warn that the data contradict the stated shift, or refuse the scan if that shift is firm."""
    matching = spell_shift(stated.sign * relative_shift)
    conflict = (
        f"{stated.source} gives a CAIPI shift of {spell_shift(stated.as_stored)}, but the "
        f"references match the collapsed lines with {matching}"
    )
    if stated.firm:
        raise ExactGrappaError(f"{conflict}; if that is right, set fov_shift={matching}")
    return warning("caipi-shift-overruled", f"{conflict}, which is used")


def _isocentre_adds_no_phase(shift: float, heights: Reals) -> bool:
    """Say whether blips about the isocentre give the first slice of every group whole cycles."""
    gaps = heights[:, 1] - heights[:, 0]
    if not gaps.all():  # The positions were never filled in.
        return False
    cycles_per_line = shift * heights[:, 0] / gaps
    return bool((abs(cycles_per_line - cycles_per_line.round()) < _NO_ROLL).all())


def doubts_about_held_blips(stated: StatedShift, heights: Reals | None) -> list[Diagnostic]:
    """Say what stays unknown if the references have the same blips as the collapsed lines.

    Args:
        stated: What is said of the shift.
        heights: (group, member): each slice's distance from the isocentre, or None if unknown.
    """
    if stated.value is None:
        text = (
            "nothing states the CAIPI shift, and the references may already hold one: the slices "
            "may be rolled along y; set fov_shift to the protocol's shift, or to 0 if it has none"
        )
        return [warning("caipi-shift-unknown", text)]
    if stated.value == 0:
        return []

    doubts = []
    if not stated.signed:
        text = (
            f"the references already hold the CAIPI shift, whose sign {stated.source} does not "
            f"give; it is taken as {spell_shift(stated.value)}. If the slices are rolled against "
            f"each other along y, set fov_shift={spell_shift(-stated.value)}"
        )
        doubts.append(warning("caipi-sign-unknown", text))
    assumption = (
        "the references have the same CAIPI blips as the collapsed lines, so the data cannot show "
        "where the blips' phase is zero. It is taken to be at the first slice of each group"
    )
    if heights is not None and _isocentre_adds_no_phase(stated.value, heights):
        text = f"{assumption}; the isocentre would give the same images"
        return [*doubts, note("caipi-origin-assumed", text)]
    text = (
        f"{assumption}. If it is at the isocentre or at the middle slice, the slices may be rolled "
        "or ghosted along y; compare them with a single-band image"
    )
    return [*doubts, warning("caipi-origin-unknown", text)]
