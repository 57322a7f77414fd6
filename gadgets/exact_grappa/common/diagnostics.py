"""Warnings and notes as values, and the one collector that holds those of a scan.

Code that finds something doubtful makes a `Diagnostic`, and does not decide where it is shown. A
host gives each scan a `ScanDiagnostics`, and renders its contents for the terminal, the client,
Python or the result file.
"""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

_VOLUMES_NAMED_SINGLY = 3
"""Volumes with the same fault that get a warning each. Further ones share a single warning."""
_MOST_NAMES = 100
"""The volumes that a shared warning lists by name, so that it stays readable. It counts all."""


@dataclass(frozen=True)
class Diagnostic:
    """One warning or note. `str()` gives the sentence that the user reads.

    Attributes:
        code: A short name for its kind, such as "short-prescan". Programs may test for a code, so
            it stays the same in later releases, while the text may change.
        text: What was found, and what to do about it. It holds no patient details.
        level: `logging.WARNING`, `logging.INFO` for a note, or `logging.ERROR`.
        volume: The name of the volume that it is about, such as "repetition 3, slice 1". The text
            continues that name. It is empty if the diagnostic is about the whole scan.
    """

    code: str
    text: str
    level: int = logging.WARNING
    volume: str = ""

    def __str__(self) -> str:
        return f"{self.volume} {self.text}" if self.volume else self.text

    @property
    def is_warning(self) -> bool:
        """Whether it casts doubt on the result. A note only says what was done."""
        return self.level >= logging.WARNING


Report = Callable[[Diagnostic], None]
"""A function that is told each diagnostic as it is found."""


def warning(code: str, text: str, volume: str = "") -> Diagnostic:
    """Return a warning: the result stands, but deserves a second look."""
    return Diagnostic(code, text, logging.WARNING, volume)


def note(code: str, text: str) -> Diagnostic:
    """Return a note, which says what was done and casts no doubt on the result."""
    return Diagnostic(code, text, logging.INFO)


class ScanDiagnostics:
    """The warnings and notes of one scan, each once, in the order in which they were added.

    Only one thread at a time may add to it. Work that runs side by side returns its diagnostics
    with its results, and the caller adds them in the order of the volumes. So the order never
    depends on which thread was quicker.
    """

    def __init__(self, report: Report | None = None) -> None:
        """Start an empty collection. `report` is told each new diagnostic at once."""
        self.warnings: list[Diagnostic] = []
        self.notes: list[Diagnostic] = []
        self._report = report
        self._sentences: set[str] = set()
        self._by_fault: defaultdict[str, dict[str, Diagnostic]] = defaultdict(dict)
        """The diagnostics about single volumes: by the kind of fault, and then by volume."""

    def add(self, diagnostic: Diagnostic) -> None:
        """Keep a diagnostic, and report it unless it repeats an earlier one.

        When many volumes have the same fault, only the first few are reported now. The others
        wait for `summarize_volumes`.
        """
        if diagnostic.volume:
            fault_without_numbers = re.sub(r"[\d.,]+", "", diagnostic.text)
            volumes = self._by_fault[fault_without_numbers]
            volumes[diagnostic.volume] = diagnostic
            if len(volumes) > _VOLUMES_NAMED_SINGLY:
                return
        self._keep(diagnostic)

    def extend(self, diagnostics: Iterable[Diagnostic]) -> None:
        """Add several diagnostics, in order."""
        for diagnostic in diagnostics:
            self.add(diagnostic)

    def summarize_volumes(self) -> None:
        """Report the volumes that `add` has held back, in one warning for each kind of fault."""
        for volumes in self._by_fault.values():
            held_back = list(volumes.values())[_VOLUMES_NAMED_SINGLY:]
            if held_back:
                self._keep(_shared_warning(held_back))

    def _keep(self, diagnostic: Diagnostic) -> None:
        if str(diagnostic) in self._sentences:
            return
        self._sentences.add(str(diagnostic))
        (self.warnings if diagnostic.is_warning else self.notes).append(diagnostic)
        if self._report:
            self._report(diagnostic)


def _shared_warning(alike: list[Diagnostic]) -> Diagnostic:
    """Return the first of several warnings about volumes, followed by the names of them all."""
    first = alike[0]
    if len(alike) == 1:
        return first
    names = "; ".join(diagnostic.volume for diagnostic in alike[:_MOST_NAMES])
    if len(alike) > _MOST_NAMES:
        names += f"; and {len(alike) - _MOST_NAMES} more"
    return replace(first, text=f"{first.text}. Likewise, {len(alike)} in all: {names}")
