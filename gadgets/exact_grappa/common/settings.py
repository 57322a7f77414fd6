"""The settings: one name and one parser each, for chains, commands, clients and Python."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.common.limits import MAX_AXIS, MAX_COILS, MAX_WINDOW
from exact_grappa.common.pattern_names import PATTERN_FORMS, parse_pattern_name

DEFAULT_REGULARIZATION = 1e-3
"""For the tools that need one weight for all of k-space."""
MAP_NAMES = ("gfactor", "noise", "snr")
MAX_THREADS = 256
MAX_MULTIBAND = 16


def _choice(*options: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in options:
            raise ValueError(text)
        return text

    return parse


def _count(unset: str, most: int) -> Callable[[str], int | None]:
    def parse(text: str) -> int | None:
        if text in (unset, "none"):
            return None
        if not 1 <= int(text) <= most:
            raise ValueError(text)
        return int(text)

    return parse


def _sizes(text: str) -> list[int]:
    return [int(size) for size in re.split("[x\N{MULTIPLICATION SIGN}]", text)]


def _kernel(text: str) -> tuple[int, int, int] | None:
    if text == "auto":
        return None
    x, y, z = _sizes(text)
    if not all(size % 2 == 1 and 1 <= size <= MAX_WINDOW for size in (x, y, z)):
        raise ValueError(text)
    return x, y, z


def _pattern(text: str) -> str | None:
    if text in ("off", "none"):
        return None
    parse_pattern_name(text)
    return text


def _acs(text: str) -> tuple[int, int]:
    y, z = sizes * 2 if len(sizes := _sizes(text)) == 1 else sizes
    if not (1 <= y <= MAX_AXIS and 1 <= z <= MAX_AXIS):
        raise ValueError(text)
    return y, z


def _weight(text: str) -> float | None:
    if text == "auto":
        return None
    if not (math.isfinite(value := float(text)) and 0 <= value <= 1e6):
        raise ValueError(text)
    return value


def _shift(text: str) -> float | None:
    if text == "auto":
        return None
    numerator, slash, denominator = text.partition("/")
    if not abs(value := float(numerator) / (float(denominator) or math.nan if slash else 1)) < 1:
        raise ValueError(text)
    return value


def _multiband(text: str) -> int | None:
    return 1 if text == "off" else _count("auto", MAX_MULTIBAND)(text)


def _filter(text: str) -> float | None:
    """Return the tapered fraction of the Tukey window."""
    if text in ("off", "none"):
        return None
    name, _, fraction = ("tukey:1" if text == "hann" else text).partition(":")
    if name != "tukey" or not 0 <= float(fraction) <= 1:
        raise ValueError(text)
    return float(fraction) or None


def _maps(text: str) -> tuple[str, ...]:
    names = {_choice(*MAP_NAMES)(name.strip()) for name in text.split(",")}
    return tuple(name for name in MAP_NAMES if name in names)


def _flag(text: str) -> bool:
    return _choice("true", "false")(text) == "true"


def _about(parse: Callable[[str], object], valid: str, gadget: str | None) -> dict[str, object]:
    """Describe a setting: its parser, its valid values, and the gadget that uses it (None: all)."""
    return {"parse": parse, "valid": valid, "gadget": gadget}


@dataclass(frozen=True)
class Settings:
    """Parsed settings. docs/reference/settings.md describes each."""

    kernel: tuple[int, int, int] | None = field(
        default=None,
        metadata=_about(
            _kernel, f"auto, or odd sizes XxYxZ up to {MAX_WINDOW}, such as 3x5x5", "calibrate"
        ),
    )
    regularization: float | None = field(
        default=None,
        metadata=_about(_weight, "auto, or a number from 0 to 1e6, such as 0.001", "calibrate"),
    )
    virtual_coils: int | None = field(
        default=None,
        metadata=_about(_count("off", MAX_COILS), f"off, or 1 to {MAX_COILS}", "calibrate"),
    )
    combine: str = field(
        default="walsh", metadata=_about(_choice("walsh", "sos"), "walsh, sos", "calibrate")
    )
    support: str = field(
        default="auto",
        metadata=_about(
            _choice("auto", "rectangle", "ellipse"), "auto, rectangle, ellipse", "calibrate"
        ),
    )
    undersample: str | None = field(
        default=None, metadata=_about(_pattern, f"off, {PATTERN_FORMS}", "calibrate")
    )
    acs: tuple[int, int] = field(
        default=(24, 24),
        metadata=_about(_acs, f"lines as YxZ, each 1 to {MAX_AXIS}, such as 24x24", "calibrate"),
    )
    multiband: int | None = field(
        default=None,
        metadata=_about(_multiband, f"auto, off, or 2 to {MAX_MULTIBAND}", "calibrate"),
    )
    fov_shift: float | None = field(
        default=None,
        metadata=_about(_shift, "auto, or a fraction between -1 and 1, such as 1/3", "calibrate"),
    )
    filter: float | None = field(
        default=None,
        metadata=_about(
            _filter, "off, hann, or tukey:FRACTION from 0 to 1, such as tukey:0.3", "calibrate"
        ),
    )
    partial_fourier: str = field(
        default="zero", metadata=_about(_choice("zero", "homodyne"), "zero, homodyne", "calibrate")
    )
    noise_source: str = field(
        default="auto",
        metadata=_about(_choice("auto", "whitened", "mad"), "auto, whitened, mad", "calibrate"),
    )
    wait_for_close: bool = field(default=False, metadata=_about(_flag, "true, false", "calibrate"))
    image: str = field(
        default="magnitude",
        metadata=_about(_choice("magnitude", "complex"), "magnitude, complex", "reconstruct"),
    )
    maps: tuple[str, ...] = field(
        default=("gfactor", "noise"),
        metadata=_about(_maps, "a comma list of " + ", ".join(MAP_NAMES), "gfactor"),
    )
    threads: int | None = field(
        default=None,
        metadata=_about(_count("auto", MAX_THREADS), f"auto, or 1 to {MAX_THREADS}", None),
    )

    @property
    def weights_lines(self) -> bool:
        """Whether a filter or homodyne is asked for."""
        return bool(self.filter) or self.partial_fourier == "homodyne"


_FIELDS = {item.name: item.metadata for item in fields(Settings)}


def as_text(value: object) -> str:
    """Spell a Python or JSON value as a chain's property would."""
    if isinstance(value, list | tuple):
        sizes = all(isinstance(item, Integral) for item in value)
        return ("x" if sizes else ",").join(str(item) for item in value)
    return str(value).strip().lower()


def parse_settings(values: Mapping[str, object]) -> Settings:
    """Parse named values; an unknown name or value is an error that lists the valid ones."""
    parsed: dict[str, Any] = {}
    for name, value in values.items():
        if name not in _FIELDS:
            raise UsageError(f"unknown setting {quoted(name)}; valid: {', '.join(_FIELDS)}")
        try:
            parsed[name] = _FIELDS[name]["parse"](as_text(value))
        except ValueError:
            raise UsageError(
                f"setting {name} cannot be {quoted(value)}; valid: {_FIELDS[name]['valid']}"
            ) from None
    settings = Settings(**parsed)
    if settings.combine == "sos" and settings.image == "complex":
        raise UsageError("combine=sos has no phase; use image=magnitude, or combine=walsh")
    if settings.combine == "sos" and settings.partial_fourier == "homodyne":
        raise UsageError(
            "homodyne needs the image's phase, and combine=sos has none; use combine=walsh, or "
            "partial_fourier=zero"
        )
    return settings


def properties_for(gadget: str, values: Mapping[str, str]) -> dict[str, str]:
    """Keep the values that `gadget` accepts. `calibrate` accepts all, and hands them on."""
    return {
        name: value
        for name, value in values.items()
        if gadget == "calibrate" or _FIELDS[name]["gadget"] in (gadget, None)
    }


def check_properties(gadget: str, values: Mapping[str, str]) -> None:
    """Refuse a gadget's properties if one is invalid, or would have no effect there."""
    parse_settings(values)
    for name in sorted(values.keys() - properties_for(gadget, values).keys()):
        raise UsageError(
            f"setting {name} has no effect on {gadget}; set it on {_FIELDS[name]['gadget']}"
        )
