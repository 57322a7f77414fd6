"""Format numbers for the report's tables.

Most of the numbers come as text, from an image's attributes or from the scan's header. A result
file may hold anything there, so text that is not a number is shown as it is.
"""

from collections.abc import Iterable

_LISTED_DIGITS = 4
"""Enough for a TR or a field strength. It hides single precision's rounding, as in 8.6000004."""


def rounded(value: float, digits: int = 3) -> str:
    """Return a number with so many significant digits, such as "1230" for 1234.5."""
    # The first format rounds, but would write 1.23e+03. The second drops a needless exponent.
    rounded_value = float(f"{value:.{digits}g}")
    return f"{rounded_value:g}"


def comma_list(texts: Iterable[str]) -> str:
    """Join texts with commas. Fractional numbers are rounded, and repeats are then left out."""
    return ", ".join(dict.fromkeys(_rounded_if_fractional(text) for text in texts))


def number_range(texts: list[str], number_format: str) -> str:
    """Return the range of some numbers, such as "1.90 to 2.05".

    Args:
        texts: The numbers, as text. If any is not a number, the texts are listed instead.
        number_format: The format of each end, such as ".2f".

    Returns:
        The range, or a single number if both ends read the same, or "" if there are no texts.
    """
    try:
        values = sorted(float(text) for text in texts)
    except ValueError:
        return comma_list(texts)
    if not values:
        return ""
    lowest, highest = format(values[0], number_format), format(values[-1], number_format)
    return lowest if lowest == highest else f"{lowest} to {highest}"


def _rounded_if_fractional(text: str) -> str:
    if text.isdecimal():
        return text
    try:
        return rounded(float(text), _LISTED_DIGITS)
    except ValueError:
        return text
