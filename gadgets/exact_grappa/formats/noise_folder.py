"""A bounded folder of noise measurements, as ISMRMRD files. Processes may share it."""

import hashlib
import logging
import os
import stat
import time
from contextlib import suppress
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from exact_grappa.common.errors import ExactGrappaError, describe, quoted
from exact_grappa.formats.output import atomic_output
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.mrd.prescan import Prescan
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

_LOG = logging.getLogger("exact_grappa")
_DIGITS = 32
_ABANDONED_SECONDS = 3600
_KEPT = {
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
"""What the noise needs of a header, and what the schema demands."""

Stamp = tuple[int, int, int] | None
"""Tells one version of a file from another. None if there is no file."""


def _anonymous(xml: bytes) -> bytes:
    root = Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
    for section in parse_xml(clean_xml(xml, "the header"), "the header"):
        if section.tag in _KEPT:
            root.append(kept := Element(section.tag))
            kept.extend([child for child in section if child.tag in _KEPT[section.tag]])
    for element in root.iterfind("*//*"):
        element.attrib.clear()
    return tostring(root, "utf-8", xml_declaration=True)


class NoiseFolder:
    """The files in a folder whose names start with `kind`. No fault of theirs fails a scan."""

    def __init__(self, folder: Path, kind: str, most_files: int, most_bytes: int) -> None:
        self._folder, self._kind = folder, kind
        self._most_files, self._most_bytes = most_files, most_bytes

    def _path(self, measurement_id: str) -> Path:
        digest = hashlib.sha256(measurement_id.encode(errors="replace")).hexdigest()
        return self._folder / f"{self._kind}-{digest[:_DIGITS]}.h5"

    def touch(self, measurement_id: str) -> Stamp:
        """Note that a measurement is in use, in its file's time of access."""
        try:
            status = (path := self._path(measurement_id)).stat()
        except OSError:
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        with suppress(OSError):
            os.utime(path, ns=(time.time_ns(), status.st_mtime_ns))
        return status.st_ino, status.st_size, status.st_mtime_ns

    def read(self, measurement_id: str) -> Prescan | None:
        """Return a stored measurement, unless its file is damaged."""
        try:
            with open_scan(path := self._path(measurement_id)) as scan:
                if scan.header.measurement_id != measurement_id:
                    raise ExactGrappaError(f"{quoted(path, 300)} holds another measurement")
                return Prescan.read(scan.header, scan.messages)
        except (ExactGrappaError, OSError, MemoryError) as error:
            _LOG.warning(
                "the stored noise %s is unusable: %s", quoted(measurement_id), describe(error)
            )
            return None

    def write(self, prescan: Prescan) -> None:
        """Store a measurement without patient details, and delete the least recently used."""
        path = self._path(prescan.measurement_id)
        try:
            with (
                atomic_output(path, force=True) as partial,
                scan_writer(partial, _anonymous(prescan.header.xml)) as append,
            ):
                for line in prescan.acquisitions:
                    append(line)
            self._prune(path)
        except (ExactGrappaError, OSError, RecursionError) as error:
            name = quoted(prescan.measurement_id)
            _LOG.warning("the noise %s will not outlive this process: %s", name, describe(error))

    def _prune(self, newest: Path) -> None:
        pattern = f"{self._kind}-{'[0-9a-f]' * _DIGITS}.h5"
        for partial in self._folder.glob(f".{pattern}.*.partial"):
            with suppress(OSError):
                if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                    partial.unlink()
        files = []
        for path in self._folder.glob(pattern):
            with suppress(OSError):  # Another process may be pruning too.
                status = path.stat()
                files.append((path == newest, status.st_atime_ns, status.st_size, path))
        total = 0
        for count, (is_newest, _, size, path) in enumerate(sorted(files, reverse=True), 1):
            total += size
            if not is_newest and (count > self._most_files or total > self._most_bytes):
                with suppress(OSError):
                    path.unlink()
