"""Text among the user parameters of a header, where a reader can state what ISMRMRD cannot."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, SubElement


def add_user_string(root: Element, name: str, value: str) -> None:
    """Add a parameter to the root element of a header, where the ISMRMRD schema has room."""
    parameter = Element("userParameterString")
    SubElement(parameter, "name").text = name
    SubElement(parameter, "value").text = value
    section = root.find("userParameters")
    if section is None:
        section = Element("userParameters")
        _insert_before(root, "waveformInformation", section)
    _insert_before(section, "userParameterBase64", parameter)


def user_strings(root: Element) -> Iterator[tuple[str, str]]:
    """Yield the name and the value of each text parameter under the root element of a header."""
    for parameter in root.findall("userParameters/userParameterString"):
        yield parameter.findtext("name", "").strip(), parameter.findtext("value", "").strip()


def _insert_before(parent: Element, tag: str, child: Element) -> None:
    """Put a child before the first one with this tag, or else last."""
    tags = [existing.tag for existing in parent]
    parent.insert(tags.index(tag) if tag in tags else len(tags), child)
