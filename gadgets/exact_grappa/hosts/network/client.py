"""Play the scanner: stream a scan to `serve` or to Gadgetron, and receive while sending."""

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

from exact_grappa.common.diagnostics import Report
from exact_grappa.common.errors import ExactGrappaError, UsageError, describe, quoted
from exact_grappa.common.limits import MAX_XML_BYTES, check_limit
from exact_grappa.common.settings import as_text, parse_settings
from exact_grappa.hosts.chain import DEFAULT_CHAIN
from exact_grappa.hosts.network.limits import Limits
from exact_grappa.hosts.network.listener import LOG
from exact_grappa.hosts.network.peer import Peer, PeerLostError
from exact_grappa.hosts.network.server_texts import ServerTexts
from exact_grappa.mrd import flags, wire
from exact_grappa.mrd.block import Block, Message, singly

_CONNECT_SECONDS = 10.0


@dataclass
class Delivery:
    """How a scan went. Times are those of `time.monotonic`."""

    lines: int = 0
    images: Counter[int] = field(default_factory=Counter)
    """By series."""
    most_behind: float = 0.0
    """The longest that a paced line left after its time, in seconds."""
    last_line_at: float = 0.0
    closed_at: float = 0.0
    """When the server's close arrived."""


def _configuration(chain: str) -> wire.Control:
    """A file travels as text. A name travels with `.xml`, which Gadgetron needs."""
    if (path := Path(chain)).is_file():
        check_limit("the size of the chain in bytes", path.stat().st_size, MAX_XML_BYTES)
        return wire.Control(wire.CONFIG_TEXT, path.read_bytes())
    if path.name != chain or not 0 < len(chain.encode()) < 256:
        raise UsageError(f"no chain file {quoted(chain, 300)}; give a file, or a chain's name")
    return wire.Control(wire.CONFIG_NAME, f"{chain.removesuffix('.xml')}.xml".encode())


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


class _Sender(threading.Thread):
    """Sends the scan on schedule."""

    def __init__(self, peer: Peer, messages: Iterable[wire.Message], period: float) -> None:
        super().__init__(name="sender", daemon=True)
        self.delivery = Delivery()
        self.expects_images = False
        self.finished = False
        self.loss: PeerLostError | None = None
        self._peer, self._messages, self._period = peer, messages, period

    def _send_lines(self, lines: Block, start: float) -> None:
        delivery = self.delivery
        due = start + delivery.lines * self._period
        if (early := due - monotonic()) > 0:
            self._peer.cancelled.wait(early)
        self._peer.send(lines)
        delivery.lines += len(lines)
        delivery.last_line_at = monotonic()
        if self._period:
            delivery.most_behind = max(delivery.most_behind, delivery.last_line_at - due)
        self.expects_images = self.expects_images or any(
            not run.head().flags & (flags.NOISE | flags.NOT_IMAGE_DATA) for run in lines.runs()
        )

    def run(self) -> None:
        peer, start = self._peer, None
        try:
            for message in self._messages:
                if peer.cancelled.is_set():
                    return
                if isinstance(message, Block | ismrmrd.Acquisition):
                    lines = message if isinstance(message, Block) else Block.of(message)
                    self._send_lines(lines, start := start or monotonic())
                else:
                    peer.send(message)
                peer.keep_waiting()
            self.finished = True
            peer.send(wire.Control(wire.CLOSE))
        except PeerLostError as error:
            self.loss = error  # The receiver finds out too, once it has read the server's reason.
        except Exception as error:  # The receiver raises it.
            peer.fail(error)


def _receive(
    peer: Peer, texts: ServerTexts, delivery: Delivery, on_image: Callable[[ismrmrd.Image], None]
) -> None:
    while not wire.is_close(message := peer.receive()):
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
    messages: Iterable[Message],
    on_image: Callable[[ismrmrd.Image], None],
    *,
    chain: str = DEFAULT_CHAIN,
    settings: Mapping[str, object] | None = None,
    repetition_time: float = 0.0,
    timeout: float = Limits.idle_seconds,
    report: Report = lambda found: LOG.log(found.level, "%s", found),
) -> Delivery:
    """Send a scan, and call `on_image` in this thread as each image arrives.

    One line leaves every `repetition_time` seconds; with 0, as fast as they can. The call fails
    with the server's message, or once nothing has moved either way for `timeout` seconds.
    """
    opening = [_configuration(chain), wire.Control(wire.HEADER, xml)]
    if settings:
        parse_settings(settings)
        parameters = {name: as_text(value) for name, value in settings.items()}
        opening.append(wire.Control(wire.TEXT, json.dumps({"parameters": parameters}).encode()))
    texts = ServerTexts(report, bool(settings))
    with _connect(*address, timeout) as connection:
        peer = Peer(connection, "the server", timeout + repetition_time)
        scan = singly(messages) if repetition_time else messages
        sender = _Sender(peer, itertools.chain(opening, scan), repetition_time)
        sender.start()
        try:
            _receive(peer, texts, sender.delivery, on_image)
        except PeerLostError as error:
            if not texts.errors:
                raise sender.loss or error from None  # A socket tells its fault only once.
        finally:
            peer.fail(PeerLostError("the scan is over"), seconds=0)
            sender.join(_CONNECT_SECONDS)  # It may be waiting for standard input.
            texts.finish()
    if texts.errors:
        raise ExactGrappaError(f"the server says: {'; '.join(texts.errors)}")
    if not sender.finished:
        raise ExactGrappaError("the server closed before the scan was sent; see the server's log")
    if sender.expects_images and not sender.delivery.images:
        raise ExactGrappaError("the server sent no images, and no reason; see the server's log")
    return sender.delivery
