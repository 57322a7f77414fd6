"""A measurement's parameters: the ASCCONV list, and what the sequence derived, in XProtocol."""

import math
import re
from contextlib import suppress
from itertools import islice

_ASSIGNMENT = re.compile(r"^([\w.\[\]]{1,200})[ \t]*=[ \t]*([^\r\n]*)", re.MULTILINE)
_BODY = re.compile(r"\s*\{((?:[^{}]|\{[^{}]*\})*)\}")
_ATTRIBUTE = re.compile(r'<\w+>\s*(?:\{[^}]*\}|"[^"]*"|\S+)')
_LONGEST_BODY = 8192
_MOST_NAMESAKES = 64
_MOST_ELEMENTS = 256


def _number(word: str) -> float:
    with suppress(ValueError, OverflowError):
        value = float(int(word, 16) if word.startswith("0x") else word)
        if math.isfinite(value) and abs(value) < 1e12:
            return value
    return 0


class SiemensProtocol:
    """Looks parameters up by name. Siemens leaves out zeros, so one that is absent is 0."""

    def __init__(self, buffers: dict[str, str]) -> None:
        """Take a measurement's texts, by their names."""
        texts = [buffers.get(name, "") for name in ("MeasYaps", "Phoenix", "Meas")]
        lists = (text.partition("### ASCCONV BEGIN")[2] for text in texts)
        listed = next(filter(None, lists), "").partition("### ASCCONV END")[0]
        self._listed = dict(_ASSIGNMENT.findall(listed))
        self._derived = "".join(buffers.get(name, "") for name in ("Meas", "Config", "Dicom"))

    def text(self, name: str) -> str:
        """Return a value as it is written, without its quotes."""
        if name in self._listed or not name.isidentifier():
            return self._listed.get(name, "").strip('" \t')
        found = re.finditer(rf'<Param(?:Long|Double|String)\."{name}">', self._derived)
        for end in (each.end() for each in islice(found, _MOST_NAMESAKES)):
            body = _BODY.match(self._derived, end, end + _LONGEST_BODY)
            if body and (value := _ATTRIBUTE.sub("", body[1]).strip('" \t\r\n')):
                return value
        return ""

    def number(self, name: str, index: int = 0) -> float:
        """Return a number, or one of a list."""
        words = self.text(name).split()
        return _number(words[index]) if index < len(words) else 0

    def whole(self, name: str, index: int = 0) -> int:
        """Return a number, rounded."""
        return round(self.number(name, index))

    def coils(self, selection: int) -> list[tuple[int, str]]:
        """Return the receiver channel and name of each element of a coil selection, by channel."""
        vd = f"sCoilSelectMeas.aRxCoilSelectData[{selection}].asList"
        is_vd = bool(self.text(f"{vd}[0].sCoilElementID.tElement"))
        elements = vd if is_vd else f"asCoilSelectMeas[{selection}].asList"
        channel = "lADCChannelConnected" if is_vd else "lRxChannelConnected"
        parts = ("tCoilID", "lCoilCopy", "tElement") if is_vd else ("tCoilID", "tElement")
        found = []
        for element in (f"{elements}[{index}]" for index in range(_MOST_ELEMENTS)):
            if number := self.whole(f"{element}.{channel}"):
                name = ":".join(self.text(f"{element}.sCoilElementID.{part}") for part in parts)
                found.append((number, name))
        return sorted(found)
