"""Write the ISMRMRD header of a scan that came in another format."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from exact_grappa.mrd.header import Limit, Space
from exact_grappa.mrd.safe_xml import parse_xml

COUNTERS = ("average", "slice", "contrast", "phase", "repetition", "set")
"""In the schema's order."""
KY, KZ = "kspace_encoding_step_1", "kspace_encoding_step_2"


def elements(children: Mapping[str, Any]) -> list[Element]:
    """Return nested dictionaries as XML. A list repeats its tag, and None or "" leaves it out."""
    found = []
    for tag, contents in children.items():
        for content in contents if isinstance(contents, list) else [contents]:
            if content is None or content == "":
                continue
            found.append(element := Element(tag))
            if isinstance(content, dict):
                element.extend(elements(content))
            else:
                element.text = "".join(filter(str.isprintable, str(content)))
    return found


def header_xml(sections: Iterable[Element]) -> bytes:
    """Return a whole header."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    root.extend(sections)
    ElementTree.indent(root, " ")
    return b'<?xml version="1.0" encoding="ascii"?>\n%s\n' % ElementTree.tostring(root)


def sections_without_noise(xml: bytes) -> list[Element]:
    """Return a parsed header's sections, less the names of the noise that it depends on."""
    root = parse_xml(xml.decode().partition("?>")[2], "the ISMRMRD header")
    for section in root.findall("measurementInformation"):
        for dependency in section.findall("measurementDependency"):
            if (dependency.findtext("dependencyType") or "").strip().lower() == "noise":
                section.remove(dependency)
    return list(root)


def _xyz(values: Sequence[float]) -> dict[str, float]:
    return dict(zip("xyz", values[::-1], strict=True))


def encoding(
    encoded: Space, recon: Space, limits: Mapping[str, Limit], trajectory: str = "cartesian"
) -> dict[str, Any]:
    """Return the parts that every encoding has."""
    spaces = {"encodedSpace": encoded, "reconSpace": recon}
    return {
        **{
            name: {"matrixSize": _xyz(space.matrix), "fieldOfView_mm": _xyz(space.fov)}
            for name, space in spaces.items()
        },
        "encodingLimits": {
            name: {"minimum": limit.minimum, "maximum": limit.maximum, "center": limit.centre}
            for name in (KY, KZ, *COUNTERS)
            if (limit := limits.get(name))
        },
        "trajectory": trajectory,
    }
