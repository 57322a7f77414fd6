"""The command `serve`: run a client's scan through a chain, and answer on the same connection.

A `Listener` accepts the connection and hands it to `ScanService`. That reads the client's request,
runs the chain in this process, and sends back each image as soon as it is ready. Warnings, notes
and a failure go back as text messages.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import ClassVar

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics, note
from exact_grappa.common.errors import describe
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.hosts.network.inbox import Inbox
from exact_grappa.hosts.network.limits import Limits
from exact_grappa.hosts.network.listener import LOG, log_start
from exact_grappa.hosts.network.noise_query import noise_summary, queried_measurement
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.hosts.network.raw_copy import RawCopy
from exact_grappa.hosts.network.request import SETTINGS_TAKEN, read_request, scan_data
from exact_grappa.hosts.runner import run_chain
from exact_grappa.mrd import wire
from exact_grappa.mrd.block import line_count


def text_message(level: int, text: str) -> wire.Control:
    """Return text as scanners show it. Gadgetron's client prints it, but adds no line break."""
    return wire.Control(wire.TEXT, f"{logging.getLevelName(level):8}{text}\n".encode())


@dataclass
class _Tally:
    """The figures of a scan, for its last line in the log."""

    chain: str = "no chain"
    lines: int = 0
    images: int = 0
    start: float = field(default_factory=time.monotonic)

    def __str__(self) -> str:
        seconds = time.monotonic() - self.start
        return f"{self.chain}, {self.lines} lines in, {self.images} images out, {seconds:.1f} s"


@dataclass(frozen=True)
class ScanService:
    """Runs a whole chain for each scanner or other client. It is a `Service` for a `Listener`.

    Attributes:
        limits: What one connection may cost.
        chain_folders: Folders of chains that a client may name, besides the packaged ones.
        raw_folder: Where to keep a copy of each scan's raw data, if anywhere.
        noise_store: Where noise measurements are kept for later scans.
    """

    limits: Limits = field(default_factory=Limits)
    chain_folders: Sequence[Path] = ()
    raw_folder: Path | None = None
    noise_store: NoiseStore = field(default_factory=NoiseStore)
    peer_name: ClassVar[str] = "the client"

    def refusal(self, text: str) -> wire.Control:
        """Return an error as text: the protocol's error message is unknown to clients."""
        return text_message(logging.ERROR, text)

    def answer(self, message: object) -> bytes | None:
        """Return the summary of a noise measurement, if that is what a client asks for."""
        name = queried_measurement(message)
        return None if name is None else noise_summary(self.noise_store.named(name))

    def _run_scan(self, peer: Peer, inbox: Inbox, label: str, tally: _Tally) -> None:
        def report(diagnostic: Diagnostic) -> None:
            if diagnostic.is_warning:
                LOG.log(diagnostic.level, "%s: %s", label, diagnostic)
            peer.send(text_message(diagnostic.level, str(diagnostic)))

        def send(image: ismrmrd.Image) -> None:
            peer.send(image)
            tally.images += 1

        request = read_request(inbox, self.chain_folders, partial(log_start, label))
        tally.chain = str(request)
        if request.settings:
            report(note("settings-taken", SETTINGS_TAKEN))
        context = Context(
            request.header,
            diagnostics=ScanDiagnostics(report),
            noise_store=self.noise_store,
            buffer_limit=self.limits.buffer_bytes,
        )
        run_chain(request.chain, scan_data(inbox), send, context, cancelled=peer.cancelled)

    def handle(self, peer: Peer, label: str) -> None:
        """Serve one scan, and log under `label` how it ended."""
        tally = _Tally()
        raw_copy = RawCopy(self.raw_folder) if self.raw_folder else None
        failure = None

        def observe(message: wire.Message) -> None:
            tally.lines += line_count(message)
            if raw_copy:
                raw_copy.add(message)

        inbox = Inbox(peer, self.limits.buffer_bytes, observe=observe)
        try:
            self._run_scan(peer, inbox, label, tally)
        except Exception as error:
            cause = inbox.cause(error)
            failure = describe(cause)
            LOG.debug("%s: traceback", label, exc_info=cause)
            peer.send_last(self.refusal(failure))
            if raw_copy:
                inbox.drain()  # The scanner goes on, and the rest of its scan is worth keeping.
        finally:
            inbox.stop()

        summary = str(tally)
        saved = _close_raw_copy(raw_copy, peer, label) if raw_copy else None
        if saved:
            summary += f", raw data in {saved.name}"
        if failure:
            LOG.error("%s: failed (%s): %s", label, summary, failure)
        else:
            LOG.info("%s: done (%s)", label, summary)


def _close_raw_copy(raw_copy: RawCopy, peer: Peer, label: str) -> Path | None:
    """Finish the copy, and return its path. If it could not be written, warn log and client."""
    saved = raw_copy.close()
    if raw_copy.fault:
        text = f"the raw data could not be saved: {raw_copy.fault}"
        LOG.warning("%s: %s", label, text)
        peer.send_last(text_message(logging.WARNING, text))
    return saved
