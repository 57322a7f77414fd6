"""Write the ISMRMRD XML header of a scan that has none: one in another format, or a simulation.

A caller describes the header as nested dictionaries, in the order of ISMRMRD's schema. `elements`
turns them into XML elements, and `header_xml` makes a document of those.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.mrd.header import HEADER_LABEL, Limit, Space, is_noise_dependency
from exact_grappa.mrd.header_diagnostics import add_diagnostics
from exact_grappa.mrd.safe_xml import parse_xml
from exact_grappa.mrd.stored_zeros import ZERO_LINES_PARAMETER, ZeroLines
from exact_grappa.mrd.user_parameters import add_user_string

VOLUME_COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")
"""The counters that tell a scan's volumes and their averages apart, in the schema's order."""
KY, KZ = "kspace_encoding_step_1", "kspace_encoding_step_2"
"""The header's names for the two phase-encoding counters."""


def elements(children: Mapping[str, Any]) -> list[Element]:
    """Return nested dictionaries as XML elements.

    Args:
        children: The content of each tag. A dictionary gives child elements, and a list repeats the
            tag. None or "" leaves the tag out. Anything else is written as text.
    """
    siblings = []
    for tag, value in children.items():
        contents = value if isinstance(value, list) else [value]
        for content in contents:
            if content is not None and content != "":
                siblings.append(_element(tag, content))
    return siblings


def _element(tag: str, content: Any) -> Element:
    element = Element(tag)
    if isinstance(content, dict):
        element.extend(elements(content))
    else:  # XML cannot hold control characters.
        element.text = "".join(letter for letter in str(content) if letter.isprintable())
    return element


def header_xml(sections: Iterable[Element]) -> bytes:
    """Return a whole header, given the children of its root element."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    root.extend(sections)
    ElementTree.indent(root, " ")
    return b'<?xml version="1.0" encoding="ascii"?>\n%s\n' % ElementTree.tostring(root)


def with_diagnostics(xml: bytes, diagnostics: Sequence[Diagnostic]) -> bytes:
    """Return a header that also carries a reader's warnings and notes, for the scan to report.

    Args:
        xml: What `header_xml` gives, or the `xml` of a `ScanHeader`.
        diagnostics: What the reader has to say.
    """
    if not diagnostics:
        return xml
    root = _root(xml)
    add_diagnostics(root, diagnostics)
    return header_xml(root)


def with_zero_lines(xml: bytes, meaning: ZeroLines) -> bytes:
    """Return a header that also states what lines of zeros mean. `xml` is as above."""
    root = _root(xml)
    add_user_string(root, ZERO_LINES_PARAMETER, meaning.value)
    return header_xml(root)


def _root(xml: bytes) -> Element:
    _, _, after_declaration = xml.decode().partition("?>")
    return parse_xml(after_declaration, HEADER_LABEL)


def sections_without_noise(xml: bytes) -> list[Element]:
    """Return a header's sections, without its references to separate noise measurements.

    Args:
        xml: The `xml` of a `ScanHeader`, which is UTF-8 and begins with a declaration.
    """
    root = _root(xml)
    for section in root.findall("measurementInformation"):
        for dependency in section.findall("measurementDependency"):
            if is_noise_dependency(dependency):
                section.remove(dependency)
    return list(root)


def encoding(
    encoded: Space, recon: Space, limits: Mapping[str, Limit], trajectory: str = "cartesian"
) -> dict[str, Any]:
    """Return the parts that every `encoding` section has, in the form that `elements` takes.

    Args:
        encoded: The grid of k-space.
        recon: The grid of the image.
        limits: The ranges of any of `KY`, `KZ` and `VOLUME_COUNTERS`.
        trajectory: ISMRMRD's name for the kind of trajectory.
    """
    return {
        "encodedSpace": _space(encoded),
        "reconSpace": _space(recon),
        "encodingLimits": {
            name: _limit(limits[name]) for name in (KY, KZ, *VOLUME_COUNTERS) if name in limits
        },
        "trajectory": trajectory,
    }


def epi_description(timing: Mapping[str, float], dwell_us: float | None) -> dict[str, Any]:
    """Return the `trajectoryDescription` of an EPI scan, in the form that `elements` takes.

    Args:
        timing: Its whole-number parameters, such as `rampUpTime` in microseconds, by their names.
        dwell_us: The time between two samples. None leaves it out.
    """
    dwell = None if dwell_us is None else {"name": "dwellTime", "value": dwell_us}
    return {
        "identifier": "ConventionalEPI",
        "userParameterLong": [{"name": name, "value": value} for name, value in timing.items()],
        "userParameterDouble": dwell,
    }


def _space(space: Space) -> dict[str, Any]:
    return {"matrixSize": _xyz(space.matrix), "fieldOfView_mm": _xyz(space.fov)}


def _xyz(zyx: Sequence[float]) -> dict[str, float]:
    z, y, x = zyx
    return {"x": x, "y": y, "z": z}


def _limit(limit: Limit) -> dict[str, int | None]:
    return {"minimum": limit.minimum, "maximum": limit.maximum, "center": limit.centre}
