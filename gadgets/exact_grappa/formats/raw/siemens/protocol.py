"""Look up the parameters of a Siemens measurement, which the file stores as text before its lines.

That text is the *protocol*. It comes in several named buffers, and in two notations:

- The ASCCONV list has what the operator set, one to a line: `sKSpace.lBaseResolution = 256`.
- XProtocol has nested entries, among them what the sequence derived from those settings:
  `<ParamLong."iNoOfFourierLines"> { 192 }`.

Only a few dozen values are needed, so XProtocol is searched by name and never parsed as a whole.
"""

import math
import re
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import NamedTuple

_ASCCONV_BUFFERS = ("MeasYaps", "Phoenix", "Meas")
"""The buffers that may have the ASCCONV list. The first that has one is used."""
_XPROTOCOL_BUFFERS = ("Meas", "Config", "Dicom")
"""The buffers that are searched for XProtocol entries, in this order."""

_ASCCONV_LINE = re.compile(r"^([\w.\[\]]{1,200})[ \t]*=[ \t]*([^\r\n]*)", re.MULTILINE)
_XPROTOCOL_BODY = re.compile(r"\s*\{((?:[^{}]|\{[^{}]*\})*)\}")
"""What is in the braces after an entry's name, with at most one level of braces inside."""
_XPROTOCOL_ATTRIBUTE = re.compile(r'<\w+>\s*(?:\{[^}]*\}|"[^"]*"|\S+)')
"""A part of a body that is not its value, such as `<Precision> 6`."""
_GAIN_ENTRY = re.compile(
    r'\{\s*\{\s*"([^"]{1,64})"\s*\}' + 3 * r'\s*\{([^{}"]{0,200})\}' + r"\s*\}\s*"
)
"""An element in XProtocol's lists of selected coils: its name, a scale for display, and the real
and imaginary parts of its gain factor. A zero is an empty pair of braces."""

_MOST_BODY_CHARACTERS = 8192
_MOST_NAMESAKES = 64
"""A name recurs in XProtocol, often with an empty body. These two bound how long a body may be and
how many are tried, so that a damaged protocol cannot make a search slow."""
_MOST_COIL_ELEMENTS = 256
"""How far a list of coil elements is read. It is twice the most channels that a scan may have."""
_MOST_ECHOES = 128
"""Bounds the values that are looked up for each echo, should the protocol's count be damaged."""
_LARGEST_NUMBER = 1e12
"""No parameter that is read comes near this, so a larger number is taken for damage."""


class CoilElement(NamedTuple):
    """An element of a receive coil: the receiver channel that it is on, from 1, and its name."""

    channel: int
    name: str

    @property
    def short_name(self) -> str:
        """The name without that of the coil, such as "H3P"."""
        return self.name.rpartition(":")[2]


class GainFactor(NamedTuple):
    """An element's short name, and the factor for its lines whose gain was switched."""

    element: str
    factor: complex


class SiemensProtocol:
    """The parameters of one measurement. Siemens leaves out zeros, so an absent number is 0."""

    def __init__(self, buffers: dict[str, str]) -> None:
        """Take the text of each of the protocol's buffers, by the buffer's name."""
        self._ascconv = _ascconv_values(buffers)
        self._xprotocol = "".join(buffers.get(name, "") for name in _XPROTOCOL_BUFFERS)

    def text(self, name: str) -> str:
        """Return a value as it is written, without its quotes, or "" if it is absent.

        Args:
            name: An ASCCONV path such as "sPat.lAccelFactPE", or the name of an XProtocol entry.
        """
        if name in self._ascconv:
            return self._ascconv[name].strip('" \t')
        return self._xprotocol_text(name) if name.isidentifier() else ""

    def _xprotocol_text(self, name: str) -> str:
        """Return the value of the first entry of this name that is not empty."""
        tags = re.finditer(rf'<Param(?:Long|Double|String)\."{name}">', self._xprotocol)
        for tag in islice(tags, _MOST_NAMESAKES):
            start = tag.end()
            body = _XPROTOCOL_BODY.match(self._xprotocol, start, start + _MOST_BODY_CHARACTERS)
            if body is None:
                continue
            value = _XPROTOCOL_ATTRIBUTE.sub("", body.group(1)).strip('" \t\r\n')
            if value:
                return value
        return ""

    def number(self, name: str, index: int = 0) -> float:
        """Return a number, or 0 if it is absent or unusable. `index` picks one from a list."""
        words = self.text(name).split()
        return _parse_number(words[index]) if index < len(words) else 0

    def integer(self, name: str, index: int = 0) -> int:
        """Return `number`, rounded."""
        return round(self.number(name, index))

    @property
    def is_xa(self) -> bool:
        """Whether the scanner runs the XA software."""
        baseline = self.text("sProtConsistencyInfo.tBaselineString") or self.text(
            "sProtConsistencyInfo.tMeasuredBaselineString"
        )
        return "NXVA" in baseline or "MR XA" in self.text("SoftwareVersions")

    @property
    def echo_count(self) -> int:
        """The number of echoes that the operator set."""
        return min(max(1, self.integer("lContrasts")), _MOST_ECHOES)

    @cached_property
    def gain_factor_lists(self) -> list[list[GainFactor]]:
        """The gain factors of each selection of coils, in the order of its channels.

        The lists recur under several names, which differ between versions, so they are found by the
        form of their entries.
        """
        lists: list[list[GainFactor]] = []
        end_of_last = None
        for entry in _GAIN_ENTRY.finditer(self._xprotocol):
            if entry.start() != end_of_last:
                lists.append([])
            end_of_last = entry.end()
            element, _, real, imaginary = entry.groups()
            factor = complex(_parse_number(real), _parse_number(imaginary))
            lists[-1].append(GainFactor(element, factor))
        return lists

    def coil_elements(self, selection: int) -> list[CoilElement]:
        """Return the elements that are switched on, in the order of their receiver channels.

        Args:
            selection: Which of the protocol's sets of elements. A line gives it as `CoilSelect`.
        """
        vd_list = f"sCoilSelectMeas.aRxCoilSelectData[{selection}].asList"
        if self.text(f"{vd_list}[0].sCoilElementID.tElement"):
            element_list, channel_key = vd_list, "lADCChannelConnected"
            name_keys = ["tCoilID", "lCoilCopy", "tElement"]
        else:
            element_list = f"asCoilSelectMeas[{selection}].asList"
            channel_key = "lRxChannelConnected"
            name_keys = ["tCoilID", "tElement"]
        elements = []
        for index in range(_MOST_COIL_ELEMENTS):
            entry = f"{element_list}[{index}]"
            channel = self.integer(f"{entry}.{channel_key}")
            if channel:
                name = ":".join(self.text(f"{entry}.sCoilElementID.{key}") for key in name_keys)
                elements.append(CoilElement(channel, name))
        return sorted(elements)


def _ascconv_values(buffers: dict[str, str]) -> dict[str, str]:
    for name in _ASCCONV_BUFFERS:
        _, _, after_begin = buffers.get(name, "").partition("### ASCCONV BEGIN")
        if after_begin:
            listed, _, _ = after_begin.partition("### ASCCONV END")
            return dict(_ASCCONV_LINE.findall(listed))
    return {}


def _parse_number(word: str) -> float:
    with suppress(ValueError, OverflowError):
        value = float(int(word, 16)) if word.startswith("0x") else float(word)
        if math.isfinite(value) and abs(value) < _LARGEST_NUMBER:
            return value
    return 0
