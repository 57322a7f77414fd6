"""Run one gadget for a real Gadgetron, over a connection that carries one scan.

There are two ways to get that connection. With <execute> in its chain, Gadgetron starts a Python
process for each scan, which calls one of the five functions at the end of this module. With
<connect>, it calls a port on which the command `listen` runs a `GadgetService`.

Either way, Gadgetron sends the gadget's configuration, the ISMRMRD header, the data, and a close
message. It accepts no text in return, so warnings go to the log and into the images' attributes.
"""

import logging
import os
import socket
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics, note
from exact_grappa.common.errors import ExactGrappaError, UsageError, describe
from exact_grappa.common.settings import parse_settings
from exact_grappa.common.threads import working
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.hosts.chain import read_properties
from exact_grappa.hosts.gadgetron.carrier import Packer, Unpacker
from exact_grappa.hosts.network.inbox import Inbox
from exact_grappa.hosts.network.limits import GADGET_LIMITS, NOISE_FOLDER_VARIABLE
from exact_grappa.hosts.network.listener import LOG, log_start
from exact_grappa.hosts.network.peer import Peer, PeerLostError
from exact_grappa.hosts.registry import CALIBRATED, GADGETS, run_gadget
from exact_grappa.mrd import wire
from exact_grappa.mrd.header import parse_header
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

if TYPE_CHECKING:
    from gadgetron.external import Connection

_QUIET_SECONDS = 1.0
"""After a failure, a pause this long in Gadgetron's bytes is taken to mean that it has finished."""
_DRAIN_SECONDS = 30.0
"""The longest that a failed gadget reads on, so that Gadgetron can still get its error."""
_READ_AHEAD_BYTES = 2**24
"""Gadgetron queues without limit what a gadget has not read, so the scanner is never held up. A
second long queue here would only take fresh memory. This much is a few blocks or carriers."""
_INSTEAD = {
    "calibrate": "fit(kspace), which returns a model",
    "reconstruct": 'replay("scan.h5").image for a file, or apply(fit(kspace), kspace) for arrays',
    "gfactor": 'replay("scan.h5").gfactor for a file, or noise_maps(fit(kspace)) for arrays',
    "snr": 'replay("scan.h5", maps="snr").snr',
    "console": 'replay("scan.h5")',
}
"""What a Python user probably wants, who calls a gadget's function by mistake."""


class _Opening(NamedTuple):
    """The two XML documents that Gadgetron sends before a scan's data."""

    configuration: bytes
    header: bytes


def _read_opening(inbox: Inbox) -> _Opening:
    def next_body(kind: int) -> bytes:
        message = next(inbox, None)
        if not isinstance(message, wire.Control) or message.kind != kind:
            raise ExactGrappaError(
                "this port has one gadget, for a chain's <connect>; send scans to Gadgetron"
            )
        return message.body

    return _Opening(next_body(wire.CONFIG_TEXT), next_body(wire.HEADER))


def _properties(configuration: bytes) -> dict[str, str]:
    """Return a gadget's settings. Gadgetron sends empty text if it has no <configuration>."""
    what = "the gadget's configuration"
    text = clean_xml(configuration, what)
    if not text:
        return {}
    return read_properties(parse_xml(text, what))


@dataclass(frozen=True)
class GadgetService:
    """Runs one gadget on connections from Gadgetron. It is a `Service` for a `Listener`.

    Attributes:
        gadget: The gadget's name, a key of `GADGETS`.
        buffer_bytes: The k-space that one scan may hold.
        noise_store: Where `calibrate` keeps noise measurements for later scans.
    """

    gadget: str
    buffer_bytes: int = GADGET_LIMITS.buffer_bytes
    noise_store: NoiseStore = field(default_factory=NoiseStore)
    peer_name: ClassVar[str] = "Gadgetron"

    def refusal(self, text: str) -> wire.Control:
        """Return an error that Gadgetron relays to its client. Plain text would be fatal to it."""
        return wire.Control(wire.ERROR, f"exact_grappa.{self.gadget}: {text}\n".encode())

    def answer(self, message: object) -> None:
        """Gadgetron asks a gadget no questions."""

    def handle(self, peer: Peer, label: str) -> None:
        """Serve a connection of a chain's <connect>, and log it under `label`."""
        inbox = Inbox(peer, self.buffer_bytes, read_ahead_bytes=_READ_AHEAD_BYTES)
        self.run_scan(peer, inbox, label)

    def run_scan(
        self, peer: Peer, inbox: Inbox, label: str, opening: _Opening | None = None
    ) -> int | None:
        """Run one scan, and report a failure to Gadgetron. The caller sends the close message.

        Args:
            peer: The connection to Gadgetron.
            inbox: The messages that arrive on that connection.
            label: Names the scan in the log.
            opening: The configuration and the header, if they have been read already.

        Returns:
            The number of volumes or images that the gadget sent, or None if it failed.
        """
        start = time.monotonic()
        try:
            sent = self._run_gadget(peer, inbox, label, opening or _read_opening(inbox))
        except Exception as error:
            self._report_failure(peer, inbox, inbox.cause(error), label)
            return None
        finally:
            inbox.stop()
        kind, seconds = GADGETS[self.gadget].gives, time.monotonic() - start
        LOG.info("%s: done: %s sent %d %s in %.1f s", label, self.gadget, sent, kind, seconds)
        return sent

    def _context(self, opening: _Opening, label: str) -> Context:
        def log(diagnostic: Diagnostic) -> None:
            LOG.log(diagnostic.level, "%s: %s", label, diagnostic)

        header = parse_header(opening.header)
        log_start(label, header)
        return Context(
            header,
            _properties(opening.configuration),
            diagnostics=ScanDiagnostics(log),
            noise_store=self.noise_store,
            buffer_limit=self.buffer_bytes,
        )

    def _run_gadget(self, peer: Peer, inbox: Inbox, label: str, opening: _Opening) -> int:
        context = self._context(opening, label)
        if parse_settings(context.properties).noise_source == "whitened" and inbox.peek() is None:
            context.diagnostics.add(
                note(
                    "no-lines",
                    "no lines came, as is usual for a scan of noise after NoiseAdjustGadget",
                )
            )
            return 0
        messages: Iterable[Any] = inbox
        if GADGETS[self.gadget].takes == CALIBRATED:
            messages = Unpacker(inbox, self.buffer_bytes)
        packer = Packer()
        sent = 0

        def send(output: Any) -> None:
            nonlocal sent
            if isinstance(output, CalibratedVolume):
                for carrier in packer.pack(output):
                    peer.send(carrier)
            else:
                peer.send(output)
            sent += 1

        with working(cancelled=peer.cancelled):
            run_gadget(self.gadget, messages, send, context)
        return sent

    def _report_failure(self, peer: Peer, inbox: Inbox, error: Exception, label: str) -> None:
        text = describe(error)
        if isinstance(error, wire.UnknownMessageError):
            text += "; these gadgets read only acquisitions, waveforms and images"
        traced_error = error if LOG.isEnabledFor(logging.DEBUG) else None
        LOG.error("%s: failed: %s", label, text, exc_info=traced_error)
        # Gadgetron answers the error with a close, and loses the text unless that close is read.
        peer.send_last(self.refusal(text))
        inbox.drain()
        if not inbox.closed and not isinstance(peer.failure, PeerLostError):
            peer.discard_input(_QUIET_SECONDS, _DRAIN_SECONDS)


def _execute(gadget: str, connection: "Connection") -> None:
    """Run one scan in a process that Gadgetron has started, and exit with status 1 if it fails.

    Gadgetron's launcher has read the configuration and the header from `connection`. The rest is
    read from its socket directly, since the reads of a `Connection` spin for ever on a dead peer.
    """
    if not hasattr(connection, "raw_bytes"):
        raise UsageError(
            f"exact_grappa.{gadget} is a gadget, which only Gadgetron calls; in Python, use "
            f"exact_grappa.{_INSTEAD[gadget]}"
        )
    stream: socket.socket = connection.socket.socket
    # The launcher's default is DEBUG, which would add tracebacks.
    LOG.setLevel(max(logging.INFO, LOG.getEffectiveLevel()))
    # The folder is not a property of the chain, since a client may send its own chain.
    noise_folder = os.environ.get(NOISE_FOLDER_VARIABLE)
    noise_store = NoiseStore(Path(noise_folder) if noise_folder else None, ends_with_scan=True)
    service = GadgetService(gadget, noise_store=noise_store)
    peer = Peer(stream, service.peer_name)
    inbox = Inbox(peer, service.buffer_bytes, read_ahead_bytes=_READ_AHEAD_BYTES, opened=True)
    opening = _Opening(connection.raw_bytes.config, connection.raw_bytes.header)
    sent = service.run_scan(peer, inbox, "scan", opening)
    peer.send_last(wire.Control(wire.CLOSE))
    # The launcher closes the connection afterwards, which would send a second close, or raise.
    connection.socket.close = stream.close
    if sent is None:
        raise SystemExit(1)
    held_only_noise = gadget == "calibrate" and inbox.received > 0 and sent == 0
    if held_only_noise and not noise_folder:
        LOG.warning(
            "scan: this process ends with the scan, and forgets its noise; for noise in a separate "
            "measurement, name a folder in %s before starting Gadgetron",
            NOISE_FOLDER_VARIABLE,
        )


def calibrate(connection: "Connection") -> None:
    """Gadget: read acquisitions, and send each volume's lines with its weights and combination."""
    _execute("calibrate", connection)


def reconstruct(connection: "Connection") -> None:
    """Gadget: turn the output of `calibrate` into images."""
    _execute("reconstruct", connection)


def gfactor(connection: "Connection") -> None:
    """Gadget: turn the output of `calibrate` into exact g-factor and noise maps."""
    _execute("gfactor", connection)


def snr(connection: "Connection") -> None:
    """Gadget: pass images and maps on, and add the SNR map if the `maps` setting asks for it."""
    _execute("snr", connection)


def console(connection: "Connection") -> None:
    """Gadget: turn float volumes into integer slices for a scanner's console."""
    _execute("console", connection)
