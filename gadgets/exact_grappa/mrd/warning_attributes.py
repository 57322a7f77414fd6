"""Warnings as attributes of an image, which is how they reach a result file and cross Gadgetron."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.mrd.images import PREFIX

WARNINGS = PREFIX + "Warnings"
"""The attribute with the sentence of each warning."""
WARNING_CODES = PREFIX + "WarningCodes"
"""The attribute with the code of each warning, in the same order."""
_NO_CODE = "unknown"
"""Stands for the codes that results of versions up to 1.1.0 do not have."""


def warning_attributes(warnings: Sequence[Diagnostic]) -> dict[str, list[str]]:
    """Return the attributes that hold these warnings. Without warnings there are none."""
    if not warnings:
        return {}
    return {
        WARNINGS: [str(each) for each in warnings],
        WARNING_CODES: [each.code for each in warnings],
    }


def stored_warnings(attributes: Mapping[str, Any]) -> list[Diagnostic]:
    """Return the warnings that the attributes of an image hold."""
    sentences = _as_list(attributes.get(WARNINGS))
    codes = _as_list(attributes.get(WARNING_CODES))[: len(sentences)]
    pairs = zip_longest(codes, sentences, fillvalue=_NO_CODE)
    return [warning(code, sentence) for code, sentence in pairs]


def _as_list(value: str | list[str] | None) -> list[str]:
    """ISMRMRD reads an attribute with a single value as text, and not as a list."""
    if not value:
        return []
    return [value] if isinstance(value, str) else [text or "" for text in value]
