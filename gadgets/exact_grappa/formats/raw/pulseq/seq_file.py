"""Check a .seq file, and have pypulseq parse it.

pypulseq runs nothing that a file holds, but it believes every size, and follows the linked list of
a block's extensions without end. So the text is checked for those faults first.
"""

import hashlib
import re
import warnings
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

from exact_grappa.common.errors import ExactGrappaError, quoted
from exact_grappa.common.limits import check_limit

_MOST_BYTES = 2**28
"""A sequence of a million blocks takes about 40 MB."""
_MOST_SHAPE_SAMPLES = 2**20
"""An RF pulse of a whole second, at the usual raster of 1 us."""
_MOST_SAMPLES_IN_ALL_SHAPES = 2**26
_MOST_EXTENSIONS_IN_BLOCK = 256
"""A block has at most a few triggers, and one value for each of some twenty labels."""
_OLDEST_VERSION = (1, 2)
_TOO_OLD = r"1\.[0-4]\.|1\.5\.0$"
"""Releases of pypulseq with other events, or that cannot read version 1.4 without their cache."""


def damaged(why: str) -> ExactGrappaError:
    """Return the error for a file that cannot be a whole sequence."""
    return ExactGrappaError(f"the file is damaged: {why}; write or copy it again")


def load_sequence(path: Path) -> Any:
    """Return the `pypulseq.Sequence` in a file.

    Raises:
        ExactGrappaError: pypulseq is missing, or the file is damaged or has an unknown version.
    """
    if path.exists() and not path.is_file():
        raise ExactGrappaError("it is a folder or a pipe; name a .seq file")
    check_limit("its size in bytes", path.stat().st_size, _MOST_BYTES)
    sequence = _empty_sequence()
    newest = int(sequence.version_major), int(sequence.version_minor)
    stated = _checked_version(path.read_bytes(), newest)
    # pypulseq warns of every older version, and leaves the file open if it fails.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            sequence.read(str(path), remove_duplicates=False)
            return sequence
        except Exception as error:  # Bad text raises whatever the next statement makes of it.
            failure = f"{type(error).__name__}: {quoted(error)}"
    raise ExactGrappaError(
        f"pypulseq cannot read it ({failure}). The file is damaged, or uses a part of version "
        f"{stated} of the format that the installed pypulseq lacks"
    )


def _empty_sequence() -> Any:
    remedy = "run pip install 'exact-grappa[pulseq]'"
    try:
        import pypulseq
    except ImportError as error:
        raise ExactGrappaError(f"reading it needs pypulseq; {remedy}") from error
    installed = version("pypulseq")
    if re.match(_TOO_OLD, installed):
        raise ExactGrappaError(f"reading it needs a later pypulseq than {installed}; {remedy}")
    # The cache would keep the waveforms of every block: over a gigabyte for a 3D scan.
    return pypulseq.Sequence(use_block_cache=False)


def _checked_version(content: bytes, newest: tuple[int, int]) -> str:
    """Refuse text that is not safe to parse, and return its version of the format."""
    lines = [line.decode(errors="replace").strip() for line in content.splitlines()]
    stated = dict(row[:2] for row in _rows(lines, "[VERSION]"))
    major, minor = (stated.get(name, "") for name in ("major", "minor"))
    if not re.fullmatch(r"[0-9]{1,3}\.[0-9]{1,3}", f"{major}.{minor}"):
        raise ExactGrappaError(
            "it states no version, so it is damaged, older than version 1.2 of the format, or no "
            "Pulseq sequence"
        )
    if not _OLDEST_VERSION <= (int(major), int(minor)) <= newest:
        raise ExactGrappaError(
            f"it has version {major}.{minor} of the format, and the installed pypulseq reads 1.2 "
            f"to {newest[0]}.{newest[1]}; write the sequence in one of those"
        )
    if any(line.startswith("extension ROTATIONS") for line in lines):
        raise ExactGrappaError(
            "it rotates its gradients with the extension ROTATIONS, as radial and spiral "
            "sequences do; only Cartesian scans and EPI are reconstructed"
        )
    _check_signature(content, dict(row[:2] for row in _rows(lines, "[SIGNATURE]")))
    try:
        _check_shapes([float(row[1]) for row in _rows(lines, "[SHAPES]")])
        links = {float(row[0]): float(row[3]) for row in _rows(lines, "[EXTENSIONS]")}
    except ExactGrappaError:
        raise
    except (ValueError, IndexError) as error:
        raise damaged("its shapes or extensions lack some of their numbers") from error
    _check_extensions(links)
    return f"{major}.{minor}"


def _rows(lines: list[str], section: str) -> Iterator[list[str]]:
    """Yield the words of each line in a section that has more than one, and is no comment."""
    is_inside = False
    for line in lines:
        if line.startswith(("[", "extension ")):
            is_inside = line == section
        elif is_inside and not line.startswith("#") and len(line.split()) > 1:
            yield line.split()


def _check_signature(content: bytes, signature: dict[str, str]) -> None:
    """Compare the text with its hash, if it has one. A change of line endings does not count."""
    algorithm = signature.get("Type", "").lower()
    if algorithm not in ("md5", "sha1", "sha256") or "Hash" not in signature:
        return
    signed = content.replace(b"\r\n", b"\n").rpartition(b"\n[SIGNATURE]")[0]
    hashes = (
        hashlib.new(algorithm, text, usedforsecurity=False).hexdigest()
        for text in (signed, signed.replace(b"\n", b"\r\n"))
    )
    if signature["Hash"].lower() not in hashes:
        raise ExactGrappaError(
            "its text does not match its signature, so it is damaged or was edited; if it was "
            "edited on purpose, delete its section [SIGNATURE]"
        )


def _check_shapes(numbers: list[float]) -> None:
    """Bound the shapes, which are stored compressed. `numbers` are their IDs and sizes in turn."""
    if not all(number >= 0 for number in numbers):
        raise damaged("a shape has an impossible size")
    check_limit("the number of samples in a shape", max(numbers, default=0), _MOST_SHAPE_SAMPLES)
    in_all = sum(numbers[1::2])
    check_limit("the number of samples in all shapes", in_all, _MOST_SAMPLES_IN_ALL_SHAPES)


def _check_extensions(links: dict[float, float]) -> None:
    """Refuse a list of extensions without an end. `links` gives the successor of each, or 0."""
    unfinished = set(links)
    for _ in range(_MOST_EXTENSIONS_IN_BLOCK):
        unfinished = {links[entry] for entry in unfinished if entry in links} - {0}
    if unfinished:
        raise damaged("a block's list of extensions never ends")
