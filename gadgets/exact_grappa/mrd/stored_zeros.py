"""What lines of exact zeros mean in a scan that was made from an array.

A stream of lines must show by its first volume whether it stores zeros for skipped lines. For an
array that is known beforehand, so its reader states it in the header. There it survives `convert`
and `send`.
"""

from enum import Enum
from xml.etree.ElementTree import Element

from exact_grappa.mrd.user_parameters import user_strings

ZERO_LINES_PARAMETER = "ExactGrappa_ZeroLines"
"""The name of the user parameter, whose value is that of a `ZeroLines`."""


class ZeroLines(Enum):
    """The meaning of a line of zeros. With either, zeros at a line's ends were not acquired."""

    SKIPPED = "skipped"
    """It was not acquired, in any volume."""
    ACQUIRED = "acquired"
    """It was acquired, since the file's mask marks it. The reader leaves out all unmarked lines."""


def read_zero_lines(root: Element) -> ZeroLines | None:
    """Return what the root element of a header says of lines of zeros, if anything."""
    stated = dict(user_strings(root)).get(ZERO_LINES_PARAMETER)
    return next((meaning for meaning in ZeroLines if meaning.value == stated), None)
