"""The client of the command `send`: play the scanner, towards `serve` or towards Gadgetron.

One thread sends the chain, the header, any settings and the scan's lines, at a scanner's pace if
asked. The caller's thread meanwhile receives the images, so a server that answers in mid-scan is
never held up. `server_texts.py` deals with the server's warnings and errors.
"""

import itertools
import json
import math
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic

import ismrmrd

from exact_grappa.common.diagnostics import Diagnostic, Report
from exact_grappa.common.errors import ExactGrappaError, UsageError, describe, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.common.settings import as_text, parse_settings
from exact_grappa.hosts.chain import DEFAULT_CHAIN
from exact_grappa.hosts.network.limits import Limits
from exact_grappa.hosts.network.listener import LOG
from exact_grappa.hosts.network.peer import Peer, PeerLostError
from exact_grappa.hosts.network.server_texts import ServerTexts
from exact_grappa.mrd import flags, wire
from exact_grappa.mrd.block import Block, ScanMessage, one_by_one

_CONNECT_SECONDS = 10.0
"""The longest wait for a server to accept, however long the timeout for the scan itself is."""
_SENDER_PATIENCE_SECONDS = 10.0
"""How long to wait for the sending thread at the end. It may be blocked on standard input."""
_LONGEST_CHAIN_NAME = 255
"""In bytes. A name stands for a file on the server, and file systems allow no more."""


@dataclass
class Delivery:
    """How the sending of a scan went. Times are those of `time.monotonic`.

    Attributes:
        lines: The number of acquisitions that were sent.
        images: The number of images that came back, by series.
        most_behind: The longest that a paced line left after it was due, in seconds.
        last_line_at: When the last line left.
        closed_at: When the server's close message arrived.
    """

    lines: int = 0
    images: Counter[int] = field(default_factory=Counter)
    most_behind: float = 0.0
    last_line_at: float = 0.0
    closed_at: float = 0.0


def _log(diagnostic: Diagnostic) -> None:
    LOG.log(diagnostic.level, "%s", diagnostic)


def _chain_message(chain: str) -> wire.Control:
    """A file travels as text. A name travels with `.xml`, which Gadgetron needs."""
    path = Path(chain)
    if path.is_file():
        check_limit("the size of the chain in bytes", path.stat().st_size, MAX_XML_BYTES)
        return wire.Control(wire.CONFIG_TEXT, path.read_bytes())
    if path.name != chain or not 0 < len(chain.encode()) <= _LONGEST_CHAIN_NAME:
        raise UsageError(f"no chain file {quoted(chain, 300)}; give a file, or a chain's name")
    return wire.Control(wire.CONFIG_NAME, f"{chain.removesuffix('.xml')}.xml".encode())


def _settings_message(settings: Mapping[str, object]) -> wire.Control:
    parse_settings(settings)  # A mistake is reported before connecting.
    parameters = {name: as_text(value) for name, value in settings.items()}
    return wire.Control(wire.TEXT, json.dumps({"parameters": parameters}).encode())


def _connect(host: str, port: int, seconds: float) -> socket.socket:
    try:
        connection = socket.create_connection((host, port), min(seconds, _CONNECT_SECONDS))
    except (OSError, UnicodeError) as error:
        cause = "no answer" if isinstance(error, TimeoutError) else describe(error)
        raise ExactGrappaError(
            f"cannot connect to {quoted(host)}, port {port}: {cause}; start `exact-grappa serve` "
            "or Gadgetron there, or correct --host and --port"
        ) from None
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # On a cut link, paced lines would otherwise vanish into the send buffer for long.
        milliseconds = math.ceil(min(1000 * seconds, 2**31 - 1))
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, milliseconds)
    return connection


def _has_image_data(lines: Block) -> bool:
    return any(not run.head().flags & (flags.NOISE | flags.NOT_IMAGE_DATA) for run in lines.runs())


class _Sender(threading.Thread):
    """Sends the messages, one line every `repetition_time` seconds, and then the close.

    Attributes:
        delivery: The figures so far.
        expects_images: Whether any line was image data. A scan of noise alone gets no images.
        finished: Whether every message before the close has been sent.
        loss: How the connection failed, if a send found that out.
    """

    def __init__(
        self, peer: Peer, messages: Iterable[wire.Message], repetition_time: float
    ) -> None:
        super().__init__(name="sender", daemon=True)
        self.delivery = Delivery()
        self.expects_images = False
        self.finished = False
        self.loss: PeerLostError | None = None
        self._peer = peer
        self._messages = messages
        self._repetition_time = repetition_time
        self._first_line_at: float | None = None

    def run(self) -> None:
        peer = self._peer
        try:
            for message in self._messages:
                if peer.cancelled.is_set():
                    return
                if isinstance(message, Block):
                    self._send_lines(message)
                elif isinstance(message, ismrmrd.Acquisition):
                    self._send_lines(Block.of(message))
                else:
                    peer.send(message)
                peer.keep_waiting()  # A server may be silent for as long as it takes lines.
            self.finished = True
            peer.send(wire.Control(wire.CLOSE))
        except PeerLostError as error:
            self.loss = error  # The receiver finds out too, once it has read the server's reason.
        except Exception as error:  # The receiver raises it.
            peer.fail(error)

    def _send_lines(self, lines: Block) -> None:
        delivery = self.delivery
        if self._first_line_at is None:
            self._first_line_at = monotonic()
        due_at = self._first_line_at + delivery.lines * self._repetition_time
        seconds_early = due_at - monotonic()
        if seconds_early > 0:
            self._peer.cancelled.wait(seconds_early)
        self._peer.send(lines)
        delivery.lines += len(lines)
        delivery.last_line_at = monotonic()
        if self._repetition_time:
            delivery.most_behind = max(delivery.most_behind, delivery.last_line_at - due_at)
        if not self.expects_images:
            self.expects_images = _has_image_data(lines)


def _receive_until_close(
    peer: Peer, texts: ServerTexts, delivery: Delivery, on_image: Callable[[ismrmrd.Image], None]
) -> None:
    while True:
        message = peer.receive()
        if wire.is_close(message):
            break
        if isinstance(message, ismrmrd.Image):
            if texts.settings_unconfirmed:
                raise ExactGrappaError(
                    "the server ignored the settings, as Gadgetron does; write them into the "
                    "chain's XML as properties of calibrate"
                )
            delivery.images[message.image_series_index] += 1
            texts.add_warnings_of(message)
            on_image(message)
        elif isinstance(message, wire.Control) and message.kind in (wire.TEXT, wire.ERROR):
            texts.add_message(message)
    delivery.closed_at = monotonic()


def stream_scan(
    address: tuple[str, int],
    xml: bytes,
    messages: Iterable[ScanMessage],
    on_image: Callable[[ismrmrd.Image], None],
    *,
    chain: str = DEFAULT_CHAIN,
    settings: Mapping[str, object] | None = None,
    repetition_time: float = 0.0,
    timeout: float = Limits.idle_seconds,
    report: Report = _log,
) -> Delivery:
    """Send a scan, and call `on_image` in this thread as each image arrives.

    Args:
        address: The server's host and port.
        xml: The scan's ISMRMRD header.
        messages: The scan's acquisitions and waveforms.
        on_image: Is called with each image that comes back.
        chain: The name of a chain that the server has, or the path of a chain file to send.
        settings: Settings in place of the chain's own. A server that ignores them is a failure.
        repetition_time: The seconds from one line to the next. With 0 they are not paced.
        timeout: The seconds after which to give up, if nothing has moved in either direction.
        report: Is told each of the server's warnings and notes once.

    Raises:
        ExactGrappaError: The server reported an error, or the connection failed.
    """
    opening = [_chain_message(chain), wire.Control(wire.HEADER, xml)]
    if settings:
        opening.append(_settings_message(settings))
    texts = ServerTexts(report, has_settings=bool(settings))
    with _connect(*address, timeout) as connection:
        peer = Peer(connection, "the server", timeout + repetition_time)
        scan = one_by_one(messages) if repetition_time else messages
        sender = _Sender(peer, itertools.chain(opening, scan), repetition_time)
        sender.start()
        try:
            _receive_until_close(peer, texts, sender.delivery, on_image)
        except PeerLostError as error:
            if not texts.errors:
                # A socket tells its fault only once, and may have told it to the sender.
                raise sender.loss or error from None
        finally:
            peer.fail(PeerLostError("the scan is over"), seconds=0)
            sender.join(_SENDER_PATIENCE_SECONDS)
            texts.finish()
    if texts.errors:
        raise ExactGrappaError(f"the server says: {'; '.join(texts.errors)}")
    if not sender.finished:
        raise ExactGrappaError("the server closed before the scan was sent; see the server's log")
    if sender.expects_images and not sender.delivery.images:
        raise ExactGrappaError("the server sent no images, and no reason; see the server's log")
    return sender.delivery
