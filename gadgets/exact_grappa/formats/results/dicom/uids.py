"""Make the UIDs of an export. They lie under the root 2.25, which needs no registration."""

import hashlib
import re
import secrets
import uuid

from exact_grappa.formats.results.result_file import StoredResult
from exact_grappa.mrd.images import image_parts
from exact_grappa.version import VERSION

_LONGEST_UID = 64


def is_valid_uid(text: str) -> bool:
    """Say whether text has the form of a UID (PS3.5, section 9.1)."""
    has_form = re.fullmatch(r"[12](\.(0|[1-9][0-9]*))+", text)
    return bool(has_form) and len(text) <= _LONGEST_UID


def uid_of(*parts: object) -> str:
    """Return a UID that depends on nothing but the parts, and from which they cannot be read."""
    digest = hashlib.sha256(repr(parts).encode()).digest()
    return f"2.25.{uuid.UUID(bytes=digest[:16], version=5).int}"


def export_key(result: StoredResult, with_patient: bool) -> str:
    """Return the text from which all new UIDs of an export are derived.

    With the patient, it is a hash of the whole result. An archive then knows a second export for
    the same images, while any other result gets other UIDs. Without the patient it is random,
    since a hash would let someone test a guess at the header.
    """
    if not with_patient:
        return secrets.token_hex()
    digest = hashlib.sha256(VERSION.encode() + result.xml)
    for images in result.series.values():
        for image in images:
            for part in (*image_parts(image), image.data.tobytes()):
                digest.update(part)
    return digest.hexdigest()
