"""What the ISMRMRD header of a Siemens scan says beyond `ScanHeader`: how to read its counters."""

from contextlib import suppress
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from exact_grappa.mrd.header import HEADER_LABEL, ScanHeader
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

FLAGS_PARAMETER = "ExactGrappa_SiemensFlags"
"""The user parameter in which the reader of a .dat file lists the flags that its lines have."""
SPARE_COUNTERS = ("set", "contrast", "phase")
"""The counters that can number images which no counter of ISMRMRD's tells apart, best first."""


@dataclass(frozen=True)
class SiemensHeader:
    """The further facts about a scan. For another vendor's, they are all empty.

    Attributes:
        maxima: The largest value that the header announces for each of `SPARE_COUNTERS`.
        is_pulseq: Whether the name of the sequence or of the protocol mentions Pulseq.
        line_flags: Siemens' names of the flags that the lines had in their .dat file.
    """

    maxima: dict[str, int] = field(default_factory=lambda: dict.fromkeys(SPARE_COUNTERS, 0))
    is_pulseq: bool = False
    line_flags: tuple[str, ...] = ()

    @classmethod
    def of(cls, header: ScanHeader) -> "SiemensHeader":
        """Read the facts from a scan's header."""
        if not header.is_siemens:
            return cls()
        root = parse_xml(clean_xml(header.xml, HEADER_LABEL), HEADER_LABEL)
        names = (
            root.findtext(f"measurementInformation/{name}", "")
            for name in ("sequenceName", "protocolName")
        )
        line_flags = root.findtext(f"userParameters/*[name='{FLAGS_PARAMETER}']/value", "")
        return cls(
            maxima={counter: _maximum(root, counter) for counter in SPARE_COUNTERS},
            is_pulseq=any("pulseq" in name.lower() for name in names),
            line_flags=tuple(line_flags.split()),
        )

    @property
    def echo_count(self) -> int:
        """The number of echoes that the protocol lists."""
        return self.maxima["contrast"] + 1


def _maximum(root: Element, counter: str) -> int:
    """Return the upper limit of a counter, or 0 if it is absent or no counter could reach it."""
    with suppress(ValueError):
        maximum = int(root.findtext(f"encoding/encodingLimits/{counter}/maximum", ""))
        if 0 < maximum < 2**16:
            return maximum
    return 0
