"""Errors and warnings as a Python caller needs them: about arguments, and not about flags.

The layers below word their advice for the command line, such as "add --force". Every public
function runs inside `python_wording`, which turns that into "pass force=True", and which issues the
warnings through Python's `warnings` module.
"""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import ExactGrappaError

_REWORDINGS = {
    r"add --force": "pass force=True",
    r"with --noise": "as noise=",
    r"with --seq\b": "as sequence=",
    r"^--noise:": "noise:",
    r"run `exact-grappa replay` first": "call replay",
    r"(use|name its axes to) exact-grappa convert.*": "load the array and call fit",
    r"\bset (\w+)=true": r"pass \1=True",
    r"\bset (\w+)=(-?[\w:/]+)": r'pass \1="\2"',
    r"\bkernel=auto": 'kernel="auto"',
}
"""Regular expressions for the command line's advice, with their replacements, applied in order."""
_QUOTED = r"((?<!\w)'[^']*')"
"""Text in single quotes, such as a file's name. An apostrophe within a word opens no quotation."""
_CALLER_LEVEL = 4
"""The frame that a warning points to. It is above `python_wording`, `contextlib` and the public
function."""


class ExactGrappaWarning(UserWarning):
    """The result stands, but deserves a second look.

    Attributes:
        code: A short name for the kind of warning. Test for this and not for the message, whose
            wording may change between releases. It is "unknown" if none was given.
    """

    def __init__(self, message: str = "", code: str = "unknown") -> None:
        super().__init__(message)
        self.code = code


def reworded(text: str) -> str:
    """Reword a message of the layers below for Python. Quoted text stays as it is."""
    parts = re.split(_QUOTED, text)  # Unquoted and quoted parts alternate.
    for pattern, replacement in _REWORDINGS.items():
        parts[::2] = [re.sub(pattern, replacement, unquoted) for unquoted in parts[::2]]
    return "".join(parts)


@contextmanager
def python_wording() -> Iterator[list[Diagnostic]]:
    """Reword the errors of the enclosed code, and issue its warnings when it ends.

    Yields:
        A list for the enclosed code's warnings. Each becomes an `ExactGrappaWarning` that points
        to the caller of the public function. After an error they become notes of that error
        instead, from Python 3.11 on, since what was doubtful may be its cause.
    """
    diagnostics: list[Diagnostic] = []
    try:
        yield diagnostics
    except ExactGrappaError as error:
        error.args = (reworded(str(error)),)
        if sys.version_info >= (3, 11):
            for diagnostic in diagnostics:
                error.add_note(f"Also: {reworded(str(diagnostic))}")
        raise
    for diagnostic in dict.fromkeys(diagnostics):
        warning = ExactGrappaWarning(reworded(str(diagnostic)), diagnostic.code)
        warnings.warn(warning, stacklevel=_CALLER_LEVEL)
