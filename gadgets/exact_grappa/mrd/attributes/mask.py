"""The sampling mask as one short attribute of the maps, so that a result can show its sampling.

The `gfactor` gadget writes the attribute, and the report reads it back. Its value is `YxZ:`,
followed by two (z, y) arrays as bits, deflated and in base64. The first array is the mask of the
acquired lines. The second is the support: the lines that the scan covers, acquired or filled.
docs/reference/output.md describes the format for users.
"""

import base64
import re
import zlib
from contextlib import suppress

import numpy as np

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Bools
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.mrd.images import PREFIX

MASK = "Mask"
"""The attribute's name, without the prefix that all of this package's attributes share."""

_VALUE = re.compile(r"(?P<y>[1-9]\d{0,5})x(?P<z>[1-9]\d{0,5}):(?P<bits>.*)")
_MOST_INFLATED_BYTES = 2**22
"""Bounds what a damaged attribute can inflate to. At two bits a line this is 2**24 lines, eight
times as many as a scan may have."""


def mask_attribute(sampling: Sampling) -> dict[str, str]:
    """Return the attribute's full name and its value. Volumes of one sampling share the work."""
    return {PREFIX + MASK: STORE.get(sampling, "mask attribute", lambda: _encoded(sampling))}


def _encoded(sampling: Sampling) -> str:
    z, y = sampling.mask.shape
    deflated = zlib.compress(np.packbits([sampling.mask, sampling.support]).tobytes())
    return f"{y}x{z}:{base64.b64encode(deflated).decode()}"


def parse_mask(text: str) -> Sampling:
    """Return the sampling that an attribute's value describes, with each line acquired once."""
    value = _VALUE.fullmatch(text)
    if value:
        with suppress(ValueError, zlib.error):
            mask, support = _decoded(value["bits"], int(value["z"]), int(value["y"]))
            if mask.any():
                return Sampling.plain(mask, support | mask)
    raise ExactGrappaError(f"an image's {PREFIX}{MASK} is {quoted(text)}, which cannot be used")


def _decoded(encoded: str, z: int, y: int) -> Bools:
    """Return the mask and the support, (2, z, y)."""
    packed = zlib.decompressobj().decompress(base64.b64decode(encoded), _MOST_INFLATED_BYTES)
    bits = np.unpackbits(np.frombuffer(packed, np.uint8))[: 2 * z * y]
    return bits.astype(bool).reshape(2, z, y)
