"""Warnings as attributes of an image, which is how they reach a result file and cross Gadgetron.

Three parts of the package put warnings on an image:

- `calibrate` gives every image the scan's warnings so far.
- `console` adds its own warnings about a volume to the slices of that volume.
- The writer of a result file adds the warnings that came too late for any image to the last image
  of each series.

So no single image need hold them all, and `scan_warnings` puts the list together again.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.mrd.images import PREFIX

WARNINGS = PREFIX + "Warnings"
"""The attribute with the sentence of each warning."""
WARNING_CODES = PREFIX + "WarningCodes"
"""The attribute with the code of each warning, in the same order."""
CONSOLE_CODE_PREFIX = "console-"
"""How the code of every warning of the gadget `console` starts."""
_NO_CODE = "unknown"
"""Stands for the codes that results of versions up to 1.1.0 do not have."""


def warning_attributes(warnings: Sequence[Diagnostic]) -> dict[str, list[str]]:
    """Return the attributes that hold these warnings. Without warnings there are none."""
    if not warnings:
        return {}
    return {
        WARNINGS: [str(warning) for warning in warnings],
        WARNING_CODES: [warning.code for warning in warnings],
    }


def stored_warnings(attributes: Mapping[str, Any]) -> list[Diagnostic]:
    """Return the warnings that the attributes of an image hold."""
    sentences = _as_list(attributes.get(WARNINGS))
    codes = _as_list(attributes.get(WARNING_CODES))[: len(sentences)]
    pairs = zip_longest(codes, sentences, fillvalue=_NO_CODE)
    return [warning(code, sentence) for code, sentence in pairs]


def with_warnings(attributes: Mapping[str, Any], added: Sequence[Diagnostic]) -> dict[str, Any]:
    """Return a copy of an image's attributes, with more warnings after those that it holds."""
    if not added:
        return dict(attributes)
    return {**attributes, **warning_attributes([*stored_warnings(attributes), *added])}


def is_from_console(diagnostic: Diagnostic) -> bool:
    """Say whether a warning is one of the gadget `console`."""
    return diagnostic.code.startswith(CONSOLE_CODE_PREFIX)


def in_reported_order(warnings: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Put warnings that were read from images into the order in which `run_chain` reports them.

    The warnings of `console`, the last gadget of its chain, go to the end, sorted by their codes.
    All others keep their order.
    """
    return sorted(warnings, key=lambda warning: warning.code if is_from_console(warning) else "")


def scan_warnings(attributes_of_images: Iterable[Mapping[str, Any]]) -> list[Diagnostic]:
    """Return each warning of a result once, in the order in which the scan reported them.

    Args:
        attributes_of_images: The attributes of every image, each series in its own order.
    """
    by_sentence: dict[str, Diagnostic] = {}
    for attributes in attributes_of_images:
        for stored in stored_warnings(attributes):
            by_sentence.setdefault(str(stored), stored)
    return in_reported_order(by_sentence.values())


def _as_list(value: str | list[str] | None) -> list[str]:
    """ISMRMRD reads an attribute with a single value as text, and not as a list."""
    if not value:
        return []
    return [value] if isinstance(value, str) else [text or "" for text in value]
