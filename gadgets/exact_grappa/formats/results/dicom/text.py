"""Make text and numbers fit DICOM's value representations (PS3.5, section 6.2).

An ISMRMRD header allows any text of any length. DICOM limits the length, reserves the backslash
and forbids control characters. Each function returns "" for what cannot be made valid.
"""

import datetime
import re
import unicodedata
from contextlib import suppress

UTF_8 = "ISO_IR 192"
"""DICOM's name for the character set of all text."""
LONG_STRING_BYTES = 64
SHORT_STRING_BYTES = 16
_NAME_GROUPS = 3
"""A name may be given in letters, in ideographs and by its sound, with "=" between them."""
_NAME_COMPONENTS = 5
"""Family name, given name, middle name, prefix and suffix, with "^" between them."""


def string(text: str, most_bytes: int = LONG_STRING_BYTES) -> str:
    """Return text as one value on one line, cut to a length between two characters.

    DICOM counts characters, but many programs count bytes, so the bytes are limited.
    """
    letters = (" " if unicodedata.category(letter) == "Cc" else letter for letter in text)
    one_line = "".join(letters).replace("\\", "/").strip()
    return one_line.encode(errors="replace")[:most_bytes].decode(errors="ignore").strip()


def short_string(text: str) -> str:
    """Return text as a value of the type SH."""
    return string(text, SHORT_STRING_BYTES)


def person_name(text: str) -> str:
    """Return a name in which separators beyond those that DICOM allows have become spaces."""
    groups = [
        _with_most_parts(group, "^", _NAME_COMPONENTS)
        for group in _with_most_parts(text, "=", _NAME_GROUPS).split("=")
    ]
    return string("=".join(groups))


def _with_most_parts(text: str, separator: str, most: int) -> str:
    *first, rest = text.split(separator, most - 1)
    return separator.join([*first, rest.replace(separator, " ")])


def date(text: str) -> str:
    """Turn a date such as 2024-03-22 into 20240322."""
    match = re.match(r"([12]\d{3})-?(\d\d)-?(\d\d)(?!\d)", text, re.ASCII)
    if match:
        with suppress(ValueError):
            return f"{datetime.date(*map(int, match.groups())):%Y%m%d}"
    return ""


def time(text: str) -> str:
    """Turn a time such as 18:26:06.797 into 182606.797. Any time zone is left out."""
    match = re.match(r"([01]\d|2[0-3]):?([0-5]\d):?([0-5]\d)(\.\d{1,6})?", text, re.ASCII)
    return "".join(match.groups(default="")) if match else ""


def decimal(value: float | None) -> str:
    """Write a number with nine digits, which fit into the 16 characters of a decimal string."""
    return "" if value is None else f"{value:.9g}"
