"""The gadgets under a real Gadgetron, which either starts them or connects to them."""

import logging
import os
import socket
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import ScanDiagnostics, note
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

_QUIET_SECONDS, _DRAIN_SECONDS = 1.0, 30.0
_INSTEAD = {
    "calibrate": "fit(kspace), which returns a model",
    "reconstruct": 'replay("scan.h5").image for a file, or apply(fit(kspace), kspace) for arrays',
    "gfactor": 'replay("scan.h5").gfactor for a file, or noise_maps(fit(kspace)) for arrays',
    "snr": 'replay("scan.h5", maps="snr").snr',
    "console": 'replay("scan.h5")',
}


def _properties(configuration: bytes) -> dict[str, str]:
    what = "the gadget's configuration"
    text = clean_xml(configuration, what)
    return read_properties(parse_xml(text, what) if text else None)


def _opening(inbox: Inbox) -> tuple[bytes, bytes]:
    bodies = []
    for kind in (wire.CONFIG_TEXT, wire.HEADER):
        if not isinstance(message := next(inbox, None), wire.Control) or message.kind != kind:
            raise ExactGrappaError(
                "this port has one gadget, for a chain's <connect>; send scans to Gadgetron"
            )
        bodies.append(message.body)
    return bodies[0], bodies[1]


@dataclass(frozen=True)
class GadgetService:
    """One gadget, on connections from Gadgetron."""

    gadget: str
    buffer_bytes: int = GADGET_LIMITS.buffer_bytes
    noise_store: NoiseStore = field(default_factory=NoiseStore)
    peer_name: ClassVar[str] = "Gadgetron"

    def refusal(self, text: str) -> wire.Control:
        """Return an error that Gadgetron relays to its client. Plain text would be fatal to it."""
        return wire.Control(wire.ERROR, f"exact_grappa.{self.gadget}: {text}\n".encode())

    def answer(self, message: object) -> None:
        """Gadgetron asks a gadget no questions."""

    def _run(self, peer: Peer, inbox: Inbox, label: str, opening: tuple[bytes, bytes]) -> int:
        log_start(label, header := parse_header(opening[1]))
        context = Context(
            header,
            _properties(opening[0]),
            diagnostics=ScanDiagnostics(lambda found: LOG.log(found.level, "%s: %s", label, found)),
            noise_store=self.noise_store,
            buffer_limit=self.buffer_bytes,
        )
        if parse_settings(context.properties).noise_source == "whitened" and inbox.peek() is None:
            context.diagnostics.add(
                note("no-lines", "no lines came; NoiseAdjustGadget keeps a scan of noise")
            )
            return 0
        messages: Iterable[Any] = inbox
        if GADGETS[self.gadget].takes == CALIBRATED:
            messages = Unpacker(inbox, self.buffer_bytes)
        packer, sent = Packer(), 0

        def send(output: Any) -> None:
            nonlocal sent
            for image in packer.pack(output) if isinstance(output, CalibratedVolume) else [output]:
                peer.send(image)
            sent += 1

        with working(cancelled=peer.cancelled):
            run_gadget(self.gadget, messages, send, context)
        return sent

    def _report_failure(self, peer: Peer, inbox: Inbox, error: Exception, label: str) -> None:
        text = describe(error)
        if error is peer.failure and not isinstance(error, PeerLostError):
            text += "; these gadgets read only acquisitions, waveforms and images"
        LOG.error("%s: failed: %s", label, text, exc_info=LOG.isEnabledFor(logging.DEBUG) and error)
        # Gadgetron answers the error with a close, and loses the text unless that is read.
        peer.send_last(self.refusal(text))
        inbox.drain()
        if not inbox.closed and not isinstance(peer.failure, PeerLostError):
            peer.discard_input(_QUIET_SECONDS, _DRAIN_SECONDS)

    def converse(
        self, peer: Peer, inbox: Inbox, label: str, opening: tuple[bytes, bytes] | None = None
    ) -> int | None:
        """Run one scan, up to the close. Return the number of outputs; None after a failure."""
        start = time.monotonic()
        try:
            sent = self._run(peer, inbox, label, opening or _opening(inbox))
        except Exception as error:
            self._report_failure(peer, inbox, inbox.cause(error), label)
            return None
        finally:
            inbox.stop()
        kind, seconds = GADGETS[self.gadget].gives, time.monotonic() - start
        LOG.info("%s: done: %s sent %d %s in %.1f s", label, self.gadget, sent, kind, seconds)
        return sent

    def handle(self, peer: Peer, label: str) -> None:
        """Serve a connection of a chain's <connect>."""
        self.converse(peer, Inbox(peer, self.buffer_bytes), label)


def _execute(gadget: str, connection: "Connection") -> None:
    """Take over the socket: the reads of a Connection spin for ever once its peer is dead."""
    if not hasattr(connection, "raw_bytes"):
        raise UsageError(
            f"exact_grappa.{gadget} is a gadget, which only Gadgetron calls; in Python, use "
            f"exact_grappa.{_INSTEAD[gadget]}"
        )
    stream: socket.socket = connection.socket.socket
    # The launcher's default is DEBUG, which would add tracebacks.
    LOG.setLevel(max(logging.INFO, LOG.getEffectiveLevel()))
    # Not a property of the chain, which a client may send.
    folder = os.environ.get(NOISE_FOLDER_VARIABLE)
    service = GadgetService(gadget, noise_store=NoiseStore(Path(folder) if folder else None))
    peer = Peer(stream, service.peer_name)
    inbox = Inbox(peer, service.buffer_bytes, opened=True)
    sent = service.converse(
        peer, inbox, "scan", (connection.raw_bytes.config, connection.raw_bytes.header)
    )
    peer.send_last(wire.Control(wire.CLOSE))
    connection.socket.close = stream.close  # Its own would send a second close, or raise.
    if sent is None:
        raise SystemExit(1)
    if gadget == "calibrate" and inbox.received and not sent and not folder:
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
