"""A folder of noise measurements, which lets them outlive the server that received them.

Each measurement is an ISMRMRD scan without patient details. Its file is named by a hash of its
measurement ID, so a client cannot choose a path. The folder is bounded, and several processes may
share it. `noise_store` is its only user, and keeps the recent measurements in memory as well.
"""

import hashlib
import logging
import os
import stat
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, tostring

from exact_grappa.common.errors import ExactGrappaError, describe, quoted
from exact_grappa.formats.output import atomic_output
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd.prescan import Prescan
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

_LOG = logging.getLogger("exact_grappa")

_HASH_DIGITS = 32
"""The hexadecimal digits of SHA-256 in a file's name. Stored folders depend on this number."""

_ABANDONED_SECONDS = 3600
"""The age at which an unfinished file is taken to be left by a crash. Writing takes seconds."""

_KEPT_HEADER_FIELDS = {
    "measurementInformation": {"measurementID", "patientPosition"},
    "acquisitionSystemInformation": {
        "systemVendor",
        "relativeReceiverNoiseBandwidth",
        "receiverChannels",
        "coilLabel",
    },
    "experimentalConditions": {"H1resonanceFrequency_Hz"},
    "encoding": {"encodedSpace", "reconSpace", "encodingLimits", "trajectory"},
}
"""The fields that are stored, by the header's section: those that are needed to use the noise, and
those that ISMRMRD's schema demands. Any other field might identify the patient."""


class FileVersion(NamedTuple):
    """What changes when a file is written again, and so tells one version from another."""

    inode: int
    nbytes: int
    modified_ns: int


class _StoredFile(NamedTuple):
    """A file's claim to stay in the folder. The larger tuple has the better claim."""

    is_newest: bool
    last_use_ns: int
    nbytes: int
    path: Path


class NoiseFolder:
    """The stored measurements of one kind. A fault in a file is logged, and never fails a scan."""

    def __init__(self, folder: Path, kind: str, most_files: int, most_bytes: int) -> None:
        """Use the files in `folder` whose names start with `kind`, and leave all others alone.

        Beyond `most_files` or `most_bytes` in all, the least recently used files are deleted.
        """
        self._folder = folder
        self._kind = kind
        self._most_files = most_files
        self._most_bytes = most_bytes

    def touch(self, measurement_id: str) -> FileVersion | None:
        """Mark a measurement as used now, and return its file's version, or None without a file.

        The mark is the file's time of access, so other processes see it too.
        """
        path = self._path(measurement_id)
        try:
            status = path.stat()
        except OSError:
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        with suppress(OSError):
            os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))
        return FileVersion(status.st_ino, status.st_size, status.st_mtime_ns)

    def read(self, measurement_id: str) -> Prescan | None:
        """Return a stored measurement, or None if its file is missing or damaged."""
        path = self._path(measurement_id)
        try:
            with open_scan(path) as scan:
                if scan.header.measurement_id != measurement_id:
                    raise ExactGrappaError(f"{quoted(path, 300)} holds another measurement")
                return Prescan.read(scan.header, scan.messages)
        except (ExactGrappaError, OSError, MemoryError) as error:
            _LOG.warning(
                "the stored noise %s is unusable: %s", quoted(measurement_id), describe(error)
            )
            return None

    def write(self, prescan: Prescan) -> None:
        """Store a measurement without patient details, and keep the folder within its bounds."""
        path = self._path(prescan.measurement_id)
        try:
            with (
                atomic_output(path, force=True) as partial,
                scan_writer(partial, _anonymous_header(prescan.header.xml)) as append,
            ):
                for line in prescan.acquisitions:
                    append(line)
            self._delete_abandoned()
            self._delete_least_recently_used(newest=path)
        except (ExactGrappaError, OSError, RecursionError) as error:
            name = quoted(prescan.measurement_id)
            _LOG.warning("the noise %s will not outlive this process: %s", name, describe(error))

    def _path(self, measurement_id: str) -> Path:
        digest = hashlib.sha256(measurement_id.encode(errors="replace")).hexdigest()
        return self._folder / f"{self._kind}-{digest[:_HASH_DIGITS]}.h5"

    @property
    def _name_pattern(self) -> str:
        """The glob pattern of every name that `_path` can give."""
        return f"{self._kind}-{'[0-9a-f]' * _HASH_DIGITS}.h5"

    def _delete_abandoned(self) -> None:
        """Delete the unfinished files of `atomic_output` that a crashed process left."""
        for partial in self._folder.glob(f".{self._name_pattern}.*.partial"):
            with suppress(OSError):
                if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                    partial.unlink()

    def _delete_least_recently_used(self, newest: Path) -> None:
        """Delete files until the rest are within the bounds. `newest` stays, however large."""
        files = []
        for path in self._folder.glob(self._name_pattern):
            with suppress(OSError):  # Another process may be deleting files too.
                status = path.stat()
                files.append(_StoredFile(path == newest, status.st_atime_ns, status.st_size, path))
        total_bytes = 0
        for count, file in enumerate(sorted(files, reverse=True), start=1):
            total_bytes += file.nbytes
            is_surplus = count > self._most_files or total_bytes > self._most_bytes
            if is_surplus and not file.is_newest:
                with suppress(OSError):
                    file.path.unlink()


def _anonymous_header(xml: bytes) -> bytes:
    """Return an ISMRMRD header with only the `_KEPT_HEADER_FIELDS`, and without XML attributes."""
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    for section in parse_xml(clean_xml(xml, "the header"), "the header"):
        if section.tag in _KEPT_HEADER_FIELDS:
            kept_tags = _KEPT_HEADER_FIELDS[section.tag]
            kept_section = Element(section.tag)
            kept_section.extend([field for field in section if field.tag in kept_tags])
            root.append(kept_section)
    for element in root.iterfind("*//*"):
        element.attrib.clear()
    return tostring(root, "utf-8", xml_declaration=True)
