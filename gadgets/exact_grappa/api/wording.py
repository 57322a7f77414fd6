"""Errors and warnings as a Python caller needs them: about arguments, and not about flags."""

import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import ExactGrappaError

_REWORDINGS = {
    r"add --force": "pass force=True",
    r"with --noise": "as noise=",
    r"^--noise:": "noise:",
    r"run `exact-grappa replay` first": "call replay",
    r"(use|name its axes to) exact-grappa convert.*": "load the array and call fit",
    r"\bset (\w+)=true": r"pass \1=True",
    r"\bset (\w+)=([\w:]+)": r'pass \1="\2"',
    r"\bkernel=auto": 'kernel="auto"',
}
_QUOTED = r"((?<!\w)'[^']*')"


class ExactGrappaWarning(UserWarning):
    """The result stands, but deserves a second look."""


def reworded(text: str, first: Mapping[str, str] | None = None) -> str:
    """Reword a message of the layers below. `first` has patterns that go before the usual ones."""
    parts = re.split(_QUOTED, text)  # A file's name stays as it is.
    for pattern, replacement in {**(first or {}), **_REWORDINGS}.items():
        parts[::2] = [re.sub(pattern, replacement, part) for part in parts[::2]]
    return "".join(parts)


@contextmanager
def python_wording(first: Mapping[str, str] | None = None) -> Iterator[list[Diagnostic]]:
    """Reword errors. What is added to the list warns the caller of the function that uses this."""
    notes: list[Diagnostic] = []
    try:
        yield notes
    except ExactGrappaError as error:
        error.args = (reworded(str(error), first),)
        if sys.version_info >= (3, 11):  # What was doubtful may be the cause.
            for note in notes:
                error.add_note(f"Also: {reworded(str(note), first)}")
        raise
    for note in dict.fromkeys(notes):
        warnings.warn(reworded(str(note), first), ExactGrappaWarning, stacklevel=4)
