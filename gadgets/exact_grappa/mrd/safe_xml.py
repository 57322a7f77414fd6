"""Parse XML that comes from outside: a scan's header, a chain, or an image's attributes.

Such a document may have any usual character encoding, and may be padded as a C string is.
`clean_xml` turns its bytes into text, and `parse_xml` turns that text into a tree. Both bound the
size, and entities are refused, so a small document cannot take much memory.
"""

import codecs
import re
from contextlib import suppress
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_XML_BYTES, MAX_XML_TAGS, check_limit

# The repeats are bounded, so that a long document without a match is not searched to its end.
_DECLARATION = re.compile(r"<\?xml\s[^>]{0,200}\?>")
_DECLARED_ENCODING = re.compile(rb"\s{0,200}<\?xml\s[^>]{0,100}?encoding=[\"']([\w.-]{1,30})")

_WIDE_ENCODING_BY_START = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (b"<\0", "utf-16-le"),
    (b"\0<", "utf-16-be"),
)
"""The first bytes that tell UTF-32 and UTF-16. UTF-32's mark begins with UTF-16's, so it leads."""
_CODE_PAGES = re.compile(r"(iso-?8859-\d+|windows-125\d|cp125\d|shift.jis|gbk|gb2312|euc-..)", re.I)
"""The declared encodings that are obeyed. Some of Python's other codecs are not character sets."""
_PADDING = "\x1a \t\r\n\ufeff"
"""What editors leave around a document: DOS's end-of-file mark, white space, a byte-order mark."""


def clean_xml(raw: bytes, what: str) -> str:
    """Return the text of a document, without byte-order mark, declaration or trailing NULs.

    Args:
        raw: The document as it was stored or sent.
        what: The document's name in error messages, such as "the ISMRMRD header".
    """
    check_limit(f"the size of {what} in bytes", len(raw), MAX_XML_BYTES)
    # A C string ends at its NUL, whatever is left in the buffer behind it.
    text, _, _ = _decoded(raw).lstrip("\0").partition("\0")
    text = text.strip(_PADDING)
    declaration = _DECLARATION.match(text)
    if declaration is None:
        return text
    # The declaration's line breaks stay, so that errors give the right line numbers.
    line_breaks = "\n" * declaration.group().count("\n")
    return line_breaks + text[declaration.end() :]


def _decoded(raw: bytes) -> str:
    """Decode a document. Declarations are often wrong, so the bytes themselves are asked first."""
    for start, encoding in _WIDE_ENCODING_BY_START:
        if raw.startswith(start):
            return raw.decode(encoding, errors="replace")
    with suppress(UnicodeError):
        return raw.decode("utf-8-sig")
    declaration = _DECLARED_ENCODING.match(raw)
    declared_encoding = declaration.group(1).decode() if declaration else ""
    if _CODE_PAGES.fullmatch(declared_encoding):
        with suppress(UnicodeError, LookupError):
            return raw.decode(declared_encoding)
    return raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")  # Any bytes are valid Latin-1.


def parse_xml(text: str, what: str) -> Element:
    """Return the root element of a document. Tags lose their namespace prefixes.

    Args:
        text: The result of `clean_xml`.
        what: The document's name in error messages.
    """
    check_limit(f"the number of tags in {what}", text.count("<"), MAX_XML_TAGS)

    def refuse_doctype(*_: object) -> None:
        # Entities can be declared only there.
        raise ExactGrappaError(f"{what} has a DOCTYPE, which is not accepted; remove it")

    # ElementTree's own parser copies the namespace into every name, so memory grows as a square.
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler = lambda tag, attributes: builder.start(_local_name(tag), attributes)
    parser.EndElementHandler = lambda tag: builder.end(_local_name(tag))
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text, True)
    except (expat.ExpatError, UnicodeError) as error:
        raise ExactGrappaError(f"{what} is broken XML: {error}") from None
    return builder.close()


def _local_name(tag: str) -> str:
    _, _, name = tag.rpartition(":")
    return name
