"""What a server tells the client of `send` in words: errors, warnings and notes.

`serve` sends each warning as a text message, and most of them again in the images' attributes.
Gadgetron passes on only the attributes. Either way, the client reports each warning once, and in
the order of `replay`. The server is not trusted: its text is made safe for a terminal, and only a
bounded amount is kept.
"""

import logging
import re
from collections import Counter

import ismrmrd

from exact_grappa.common.diagnostics import Diagnostic, Report, ScanDiagnostics
from exact_grappa.common.errors import one_line
from exact_grappa.hosts.network.request import SETTINGS_TAKEN
from exact_grappa.mrd import wire
from exact_grappa.mrd.attributes.scan_warnings import (
    in_reported_order,
    is_from_console,
    stored_warnings,
)

_LEVELS = {"ERROR": logging.ERROR, "WARNING": logging.WARNING, "INFO": logging.INFO}
"""The first word of a text message, and the level that it stands for."""
_GADGETRON_ERROR = re.compile(r"\[[^\n]{0,500}?\] ERROR: ")
"""How the text starts with which Gadgetron reports the failure of a gadget."""
_TEXT_CODE = "from-server"
"""The code of whatever comes as a text message, since the protocol has no place for a code."""
_MOST_ERRORS = 8
"""The errors that are kept for the failure's message. The first is usually the cause."""
_LONGEST_LINE = 2000
"""The characters that are shown of an error or a note. A warning is never cut."""
_ALLOWANCE = 2**19
"""The characters that are kept of all warnings together, and again of all notes. That is thousands
of sentences. Escaped as XML they still fit into one image's attributes (`MAX_XML_BYTES`)."""
_COST_OF_A_TEXT = 32
"""Counted for each text besides its characters, so that short ones use up the allowance too."""


def _safe_sentence(text: str) -> str:
    """Return a warning that is safe for a terminal, and unchanged if it was safe already."""
    sentence = text.strip()
    return sentence if sentence.isprintable() else one_line(sentence)


class ServerTexts:
    """Collects the server's errors, and reports each of its warnings and notes once.

    Attributes:
        errors: The first few different errors.
        settings_unconfirmed: Whether the client sent settings that the server has not yet
            confirmed.
    """

    def __init__(self, report: Report, has_settings: bool) -> None:
        self.errors: list[str] = []
        self.settings_unconfirmed = has_settings
        self._diagnostics = ScanDiagnostics(report)
        self._from_console: dict[str, Diagnostic] = {}
        """The warnings that wait for `finish`, by their sentences."""
        self._characters: Counter[int] = Counter()
        """How much of the allowance is used, by level."""

    def add_message(self, message: wire.Control) -> None:
        """Take a text message or an error message."""
        first_word, _, text = message.text.partition(" ")
        if text.strip() == SETTINGS_TAKEN:
            self.settings_unconfirmed = False
            return
        level = _LEVELS.get(first_word)
        if level is None:
            text = message.text
            is_error = message.kind == wire.ERROR or _GADGETRON_ERROR.match(text)
            level = logging.ERROR if is_error else logging.INFO

        if level == logging.WARNING:
            self._add(Diagnostic(_TEXT_CODE, _safe_sentence(text), level))
            return
        line = one_line(text[:_LONGEST_LINE])
        if level == logging.INFO:
            self._add(Diagnostic(_TEXT_CODE, line, level))
        elif line not in self.errors and len(self.errors) < _MOST_ERRORS:
            self.errors.append(line)

    def add_warnings_of(self, image: ismrmrd.Image) -> None:
        """Take the warnings in an image's attributes."""
        for stored in stored_warnings(image.meta):
            self._add(Diagnostic(stored.code, _safe_sentence(stored.text), logging.WARNING))

    def finish(self) -> None:
        """Report the warnings of `console`, once the scan has ended.

        They arrive with images from two branches, whose order differs from run to run.
        """
        self._diagnostics.extend(in_reported_order(self._from_console.values()))

    def _add(self, diagnostic: Diagnostic) -> None:
        if diagnostic.text in self._from_console:
            return
        level = diagnostic.level
        cost = _COST_OF_A_TEXT + len(diagnostic.code) + len(diagnostic.text)
        if self._characters[level] + cost > _ALLOWANCE:
            kind = "warnings" if diagnostic.is_warning else "notes"
            text = f"the server sent too many {kind}; some are left out"
            self._diagnostics.add(Diagnostic("too-much-from-server", text, level))
            return
        kept_before = self._kept()
        if is_from_console(diagnostic):
            self._from_console[diagnostic.text] = diagnostic
        else:
            self._diagnostics.add(diagnostic)
        if self._kept() > kept_before:  # A repeat costs nothing.
            self._characters[level] += cost

    def _kept(self) -> int:
        diagnostics = self._diagnostics
        return len(diagnostics.warnings) + len(diagnostics.notes) + len(self._from_console)
