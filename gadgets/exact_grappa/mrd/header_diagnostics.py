"""The warnings and notes of a file reader, carried as user parameters of the scan's header.

The reader of another format knows things that its acquisitions no longer show, such as a vendor's
flag that it could not translate. In the header, what it has to say survives `convert` and `send`,
so every host reports it.
"""

import logging
import re
from collections.abc import Iterable
from xml.etree.ElementTree import Element

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import one_line
from exact_grappa.mrd.user_parameters import add_user_string, user_strings

_LEVELS = {"Warning": logging.WARNING, "Note": logging.INFO}
_NAME = re.compile(r"ExactGrappa_(Warning|Note):([a-z0-9-]{1,60})")
"""The name of such a parameter gives the level and the code. Its value is the text."""
_MOST_DIAGNOSTICS = 64
_LONGEST_TEXT = 1000
"""Anyone may write a header, so both the number and the length of its diagnostics are bounded."""


def add_diagnostics(root: Element, diagnostics: Iterable[Diagnostic]) -> None:
    """Add diagnostics to the root element of a header, where the ISMRMRD schema has room."""
    for diagnostic in diagnostics:
        level = "Warning" if diagnostic.is_warning else "Note"
        add_user_string(root, f"ExactGrappa_{level}:{diagnostic.code}", _bounded(str(diagnostic)))


def read_diagnostics(root: Element) -> tuple[Diagnostic, ...]:
    """Return the diagnostics that the root element of a header carries."""
    diagnostics = []
    for full_name, value in user_strings(root):
        name, text = _NAME.fullmatch(full_name), _bounded(value)
        if name and text:
            diagnostics.append(Diagnostic(name[2], text, _LEVELS[name[1]]))
    return tuple(diagnostics[:_MOST_DIAGNOSTICS])


def _bounded(text: str) -> str:
    return one_line(text[:_LONGEST_TEXT])
