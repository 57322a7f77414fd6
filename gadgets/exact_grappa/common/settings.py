"""The settings of a reconstruction, and how their values are parsed.

A setting has one name, whether it comes from a chain's <property>, from `--set`, from a client's
JSON or from Python. Every value is first spelled as text, and is then parsed here, so all four
accept the same values and give the same errors. A chain is the XML file that lists the gadgets, and
a gadget is one stage of the reconstruction, such as `calibrate`.

To add a setting, add a field to `Settings`. The help and the error messages list it from there.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any

from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.common.limits import MAX_AXIS, MAX_COILS, MAX_KERNEL_SIZE
from exact_grappa.common.pattern_names import PATTERN_FORMS, parse_pattern_name

DEFAULT_REGULARIZATION = 1e-3
"""The relative Tikhonov weight of `plan` and `experiments`, where they need one weight for all of
k-space and `auto` will not do. A larger weight lowers the noise, and adds aliasing."""
MAP_NAMES = ("gfactor", "noise", "snr", "response")
"""The maps that the setting `maps` can ask for."""
MAX_THREADS = 256
"""The largest value of `threads`. It keeps a mistyped number from starting thousands of threads."""
MAX_MULTIBAND = 16
"""The most slices that may be excited together. Like those of `limits.py`, it is a round number
beyond clinical use."""
_MAX_REGULARIZATION = 1e6
"""The largest relative Tikhonov weight. One so large already leaves the filled lines near zero."""

# Each parser takes lower-case text, and raises a ValueError if the text is not valid.
# `parse_settings` words the message.


def _one_of(*options: str) -> Callable[[str], str]:
    """Return a parser that accepts only these words."""

    def parse(text: str) -> str:
        if text not in options:
            raise ValueError(text)
        return text

    return parse


def _count_or(unset: str, most: int) -> Callable[[str], int | None]:
    """Return a parser of the numbers from 1 to `most`, which gives None for the word `unset`."""

    def parse(text: str) -> int | None:
        if text in (unset, "none"):
            return None
        count = int(text)
        if not 1 <= count <= most:
            raise ValueError(text)
        return count

    return parse


def _parse_sizes(text: str) -> list[int]:
    return [int(size) for size in re.split("[x\N{MULTIPLICATION SIGN}]", text)]


def _parse_kernel(text: str) -> tuple[int, int, int] | None:
    if text == "auto":
        return None
    x, y, z = _parse_sizes(text)
    if not all(size % 2 == 1 and 1 <= size <= MAX_KERNEL_SIZE for size in (x, y, z)):
        raise ValueError(text)
    return x, y, z


def _parse_undersample(text: str) -> str | None:
    if text in ("off", "none"):
        return None
    parse_pattern_name(text)  # Only a check: what a name stands for depends on the scan's matrix.
    return text


def _parse_acs(text: str) -> tuple[int, int]:
    sizes = _parse_sizes(text)
    if len(sizes) == 1:
        y = z = sizes[0]
    else:
        y, z = sizes
    if not (1 <= y <= MAX_AXIS and 1 <= z <= MAX_AXIS):
        raise ValueError(text)
    return y, z


def _parse_regularization(text: str) -> float | None:
    if text == "auto":
        return None
    weight = float(text)
    if not 0 <= weight <= _MAX_REGULARIZATION:  # NaN is refused too.
        raise ValueError(text)
    return weight


def _parse_fov_shift(text: str) -> float | None:
    if text == "auto":
        return None
    numerator, slash, denominator = text.partition("/")
    divisor = float(denominator) if slash else 1.0
    if divisor == 0:
        raise ValueError(text)
    shift = float(numerator) / divisor
    if not -1 < shift < 1:
        raise ValueError(text)
    return shift


def _parse_multiband(text: str) -> int | None:
    if text == "off":
        return 1
    return _count_or("auto", MAX_MULTIBAND)(text)


def _parse_filter(text: str) -> float | None:
    """Return the tapered fraction of the Tukey window, or None if nothing is tapered."""
    if text in ("off", "none"):
        return None
    if text == "hann":
        return 1.0
    window, _, number = text.partition(":")
    fraction = float(number)
    if window != "tukey" or not 0 <= fraction <= 1:
        raise ValueError(text)
    return fraction if fraction > 0 else None


def _parse_maps(text: str) -> tuple[str, ...]:
    wanted = {name.strip() for name in text.split(",")}
    if not wanted.issubset(MAP_NAMES):
        raise ValueError(text)
    return tuple(name for name in MAP_NAMES if name in wanted)


def _parse_boolean(text: str) -> bool:
    return _one_of("true", "false")(text) == "true"


def _about(parse: Callable[[str], object], valid: str, gadget: str | None) -> dict[str, object]:
    """Return the metadata of a field of `Settings`.

    Args:
        parse: Turns the setting's text into the field's value.
        valid: The valid values, as errors and the help list them. If the field's default is None,
            the word for None must come first, because the help shows that word as the default.
        gadget: The gadget that uses the setting, or None if every gadget does.
    """
    return {"parse": parse, "valid": valid, "gadget": gadget}


@dataclass(frozen=True)
class Settings:
    """The parsed settings. docs/reference/settings.md describes them for users.

    Attributes:
        kernel: The GRAPPA kernel's odd sizes, (x, y, z), counting acquired and missing lines alike.
            None chooses them from the sampling pattern.
        regularization: The relative Tikhonov weight. None follows the SNR across k-space.
        virtual_coils: The number of channels to compress the coils to, or None to keep them all.
        combine: The coil combination: `walsh`, which is linear, or `sos`, the root sum of squares.
        support: The shape of the support, which is the set of lines that the scan covers, acquired
            or filled. `rectangle` is every line within the encoding limits, and `ellipse` every
            line within the outline of the acquired ones. `auto` decides from the mask.
        undersample: The name of a pattern to cut from a fully sampled scan, or None.
        acs: The size of the calibration region that `undersample` keeps, in (y, z) lines.
        multiband: The number of slices that are excited together, or None for the header's number.
        fov_shift: The CAIPI shift between those slices, as a signed fraction of the field of view.
            None takes it from the header or the data.
        filter: The fraction of k-space that a Tukey window tapers, where 1 is a Hann window. None
            is no filter.
        partial_fourier: `zero` leaves the lines beyond a partial scan zero, and `homodyne` makes up
            for them with their mirror images.
        noise_source: Where the noise covariance comes from. `auto` takes the best source that the
            scan offers. `whitened` says that Gadgetron has prewhitened the data. `mad` estimates it
            from the median absolute deviation of the data's wavelet coefficients.
        wait_for_close: Whether to keep every volume open until the scan ends.
        image: Whether the image is a `magnitude`, or is `complex` and keeps its phase.
        maps: The maps to send, in the order of `MAP_NAMES`.
        threads: The most cores for one gadget, or None for all that the process may use.
    """

    kernel: tuple[int, int, int] | None = field(
        default=None,
        metadata=_about(
            _parse_kernel,
            f"auto, or odd sizes XxYxZ up to {MAX_KERNEL_SIZE}, such as 3x5x5",
            "calibrate",
        ),
    )
    regularization: float | None = field(
        default=None,
        metadata=_about(
            _parse_regularization, "auto, or a number from 0 to 1e6, such as 0.001", "calibrate"
        ),
    )
    virtual_coils: int | None = field(
        default=None,
        metadata=_about(_count_or("off", MAX_COILS), f"off, or 1 to {MAX_COILS}", "calibrate"),
    )
    combine: str = field(
        default="walsh", metadata=_about(_one_of("walsh", "sos"), "walsh, sos", "calibrate")
    )
    support: str = field(
        default="auto",
        metadata=_about(
            _one_of("auto", "rectangle", "ellipse"), "auto, rectangle, ellipse", "calibrate"
        ),
    )
    undersample: str | None = field(
        default=None, metadata=_about(_parse_undersample, f"off, {PATTERN_FORMS}", "calibrate")
    )
    acs: tuple[int, int] = field(
        default=(24, 24),
        metadata=_about(
            _parse_acs, f"lines as YxZ, each 1 to {MAX_AXIS}, such as 24x24", "calibrate"
        ),
    )
    multiband: int | None = field(
        default=None,
        metadata=_about(_parse_multiband, f"auto, off, or 2 to {MAX_MULTIBAND}", "calibrate"),
    )
    fov_shift: float | None = field(
        default=None,
        metadata=_about(
            _parse_fov_shift, "auto, or a fraction between -1 and 1, such as 1/3", "calibrate"
        ),
    )
    filter: float | None = field(
        default=None,
        metadata=_about(
            _parse_filter,
            "off, hann, or tukey:FRACTION from 0 to 1, such as tukey:0.3",
            "calibrate",
        ),
    )
    partial_fourier: str = field(
        default="zero", metadata=_about(_one_of("zero", "homodyne"), "zero, homodyne", "calibrate")
    )
    noise_source: str = field(
        default="auto",
        metadata=_about(_one_of("auto", "whitened", "mad"), "auto, whitened, mad", "calibrate"),
    )
    wait_for_close: bool = field(
        default=False, metadata=_about(_parse_boolean, "true, false", "calibrate")
    )
    image: str = field(
        default="magnitude",
        metadata=_about(_one_of("magnitude", "complex"), "magnitude, complex", "reconstruct"),
    )
    maps: tuple[str, ...] = field(
        default=("gfactor", "noise"),
        metadata=_about(_parse_maps, "a comma list of " + ", ".join(MAP_NAMES), "gfactor"),
    )
    threads: int | None = field(
        default=None,
        metadata=_about(_count_or("auto", MAX_THREADS), f"auto, or 1 to {MAX_THREADS}", None),
    )

    @property
    def has_line_weights(self) -> bool:
        """Whether the filled lines are multiplied by weights, as a filter and homodyne do."""
        return bool(self.filter) or self.partial_fourier == "homodyne"


_METADATA = {setting.name: setting.metadata for setting in fields(Settings)}
"""The parser, the valid values and the gadget of each setting, by its name."""


def as_text(value: object) -> str:
    """Spell a Python or JSON value as a chain's property would.

    For example, (3, 5, 5) becomes "3x5x5", ["gfactor", "snr"] becomes "gfactor,snr", and True
    becomes "true".
    """
    if isinstance(value, list | tuple):
        are_sizes = all(isinstance(item, Integral) for item in value)
        separator = "x" if are_sizes else ","
        return separator.join(str(item) for item in value)
    return str(value).strip().lower()


def parse_settings(values: Mapping[str, object]) -> Settings:
    """Parse settings that are given by name, as text or as Python values.

    A setting that is not given keeps its default.

    Raises:
        UsageError: If a name or a value is unknown, in which case the message lists the valid
            ones, or if two settings contradict each other.
    """
    parsed = {name: _parse_setting(name, value) for name, value in values.items()}
    settings = Settings(**parsed)
    _check_compatible(settings)
    return settings


def _parse_setting(name: str, value: object) -> Any:
    if name not in _METADATA:
        raise UsageError(f"unknown setting {quoted(name)}; valid: {', '.join(_METADATA)}")
    about = _METADATA[name]
    try:
        return about["parse"](as_text(value))
    except ValueError:
        raise UsageError(
            f"setting {name} cannot be {quoted(value)}; valid: {about['valid']}"
        ) from None


def _check_compatible(settings: Settings) -> None:
    if settings.combine == "sos" and settings.image == "complex":
        raise UsageError("combine=sos has no phase; use image=magnitude, or combine=walsh")
    if settings.combine == "sos" and settings.partial_fourier == "homodyne":
        raise UsageError(
            "homodyne needs the image's phase, and combine=sos has none; use combine=walsh, or "
            "partial_fourier=zero"
        )


def _accepts(gadget: str, setting: str) -> bool:
    return gadget == "calibrate" or _METADATA[setting]["gadget"] in (gadget, None)


def properties_for(gadget: str, values: Mapping[str, str]) -> dict[str, str]:
    """Return the settings among `values` that the gadget of this name accepts as properties.

    `calibrate` accepts every setting, because it hands them on to the gadgets after it.
    """
    return {name: value for name, value in values.items() if _accepts(gadget, name)}


def check_properties(gadget: str, values: Mapping[str, str]) -> None:
    """Raise a `UsageError` if a gadget's property is invalid, or would have no effect there."""
    parse_settings(values)
    misplaced = [name for name in values if not _accepts(gadget, name)]
    if misplaced:
        name = min(misplaced)
        raise UsageError(
            f"setting {name} has no effect on {gadget}; set it on {_METADATA[name]['gadget']}"
        )
