"""Accept connections, serve each in a thread of its own, and stop without cutting a scan short.

The commands `serve` and `listen` both run a `Listener`. What happens on a connection is up to its
`Service`: a whole chain for `serve`, and one gadget for `listen`.

A listener has a limited number of places, and a scan needs one. A probe, which only checks that the
server is alive, and a question, which gets one reply, are answered even when all places are taken.
"""

import itertools
import logging
import socket
import threading
import time
from contextlib import suppress
from typing import ClassVar, Protocol

from exact_grappa.common.errors import ExactGrappaError, describe, quoted
from exact_grappa.common.memory import release_memory
from exact_grappa.hosts.network.limits import OPENING_SECONDS, Limits
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.mrd import wire
from exact_grappa.mrd.header import ScanHeader

LOG = logging.getLogger("exact_grappa")
"""The log of the servers. Nothing that is written to it holds patient details."""
_POLL_SECONDS = 0.2
"""The longest that the listener takes to notice a call of `stop`."""
_BACKLOG = 128
"""The connections that the system holds until they are accepted."""
_MOST_PARTING = 64
"""Bounds the threads beyond the places. Their connections are refused or finished, and wait for the
other end to hang up. A connection past this number is closed without a word."""
_PARTING_SECONDS = 30.0
"""The longest wait for the other end to hang up. Closing first could lose what was sent last."""
_QUIET_SECONDS = 10.0
"""That wait ends sooner, if the other end sends nothing for this long."""
_EXIT_SECONDS = 3.0
"""How long a stopped listener waits for the connections that are still parting."""
_CROWDED_SECONDS = 2.0
"""The time that a connection without a place has, to show that it is a probe or a question."""


class Service(Protocol):
    """What a listener does with its connections. The listener sends the close message.

    Attributes:
        peer_name: What errors call the other end of a connection.
    """

    peer_name: ClassVar[str]

    def answer(self, message: object) -> bytes | None:
        """Return the reply to a first message that is a question, and starts no scan."""
        ...

    def handle(self, peer: Peer, label: str) -> None:
        """Serve a scan and log it under `label`."""
        ...

    def refusal(self, text: str) -> wire.Control:
        """Return an error in the form that these peers understand."""
        ...


def log_start(label: str, header: ScanHeader) -> None:
    """Log that a scan's header has arrived."""
    name = quoted(header.measurement_id, 200) if header.measurement_id else "without an ID"
    LOG.info("%s: started (measurement %s)", label, name)


def _listening_socket(host: str, port: int) -> socket.socket:
    try:
        candidates = [
            (family, address)
            for family, *_, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        ]
        # Gadgetron's client speaks only IPv4.
        ipv4 = [(family, address) for family, address in candidates if family == socket.AF_INET]
        family, address = ipv4[0] if ipv4 else candidates[0]
        return socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        cause = describe(error).partition(" (while")[0]  # Python adds the address.
        raise ExactGrappaError(
            f"cannot listen on {quoted(host)}, port {port}: {cause}; change --host or --port"
        ) from None


class Listener:
    """A listening socket, which is bound from the start and serves once `run` is called.

    Attributes:
        address: The host and the port that it listens on. The port 0 asks for any free one.
    """

    def __init__(self, service: Service, host: str, port: int, limits: Limits) -> None:
        self._service = service
        self._limits = limits
        self._socket = _listening_socket(host, port)
        self._socket.settimeout(_POLL_SECONDS)
        self.address: tuple[str, int] = self._socket.getsockname()[:2]
        self._placed: set[Peer] = set()
        """The connections that hold a place."""
        self._placing = threading.Lock()
        self._threads: list[threading.Thread] = []
        self._stop_calls = 0
        self._scan_numbers = itertools.count(1)

    def run(self) -> None:
        """Serve until `stop` is called and the running scans have ended."""
        with self._socket:
            while not self._stop_calls:
                self._accept_next()
        self._wait_for_scans()
        deadline = time.monotonic() + _EXIT_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def stop(self) -> None:
        """Accept no more; called again, cancel the running scans. Safe in a signal handler."""
        self._stop_calls += 1

    def _accept_next(self) -> None:
        """Wait briefly for a connection, and start its thread."""
        self._threads = [thread for thread in self._threads if thread.is_alive()]
        try:
            connection, address = self._socket.accept()
        except TimeoutError:
            return
        except OSError as error:  # Out of files, say, until some scan ends.
            LOG.error("cannot accept a connection: %s", error.strerror)
            time.sleep(1)
            return
        self._start_thread(connection, host=address[0])

    def _wait_for_scans(self) -> None:
        if self._placed:
            LOG.info(
                "stopping once the open connections (%d) end; signal again to cancel",
                len(self._placed),
            )
        while self._placed:
            if self._stop_calls > 1:
                for peer in self._placed.copy():
                    peer.fail(ExactGrappaError("the server was stopped"), seconds=1)
            time.sleep(_POLL_SECONDS / 4)

    def _take_place(self, peer: Peer) -> bool:
        """Give a connection a place if one is free. Say whether it has one."""
        with self._placing:
            if len(self._placed) < self._limits.connections and not self._stop_calls:
                self._placed.add(peer)
            return peer in self._placed

    def _start_thread(self, connection: socket.socket, host: str) -> None:
        limits = self._limits
        peer = Peer(connection, self._service.peer_name, limits.idle_seconds, limits.message_bytes)
        has_place = self._take_place(peer)
        if not has_place and len(self._threads) >= limits.connections + _MOST_PARTING:
            connection.close()
            return
        thread = threading.Thread(
            target=self._serve_and_close,
            args=(connection, peer, host),
            name="connection",
            daemon=True,
        )
        try:
            thread.start()
        except RuntimeError as error:  # The system allows no more threads.
            LOG.error("connection from %s: refused: %s", host, error)
            self._placed.discard(peer)
            connection.close()
        else:
            self._threads.append(thread)

    def _serve_and_close(self, connection: socket.socket, peer: Peer, host: str) -> None:
        with connection:
            try:
                carried_scan = self._serve(peer, host)
            finally:
                self._placed.discard(peer)  # Before the close, on which a client may call again.
            peer.send_last(wire.Control(wire.CLOSE))
            with suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
            peer.failure = None  # Its traceback holds the scan's buffers.
            if carried_scan:
                release_memory()
            peer.discard_input(_QUIET_SECONDS, _PARTING_SECONDS)

    def _serve(self, peer: Peer, host: str) -> bool:
        """Answer a probe or a question, or serve or refuse a scan. Say whether one was served."""
        has_place = peer in self._placed
        seconds = min(OPENING_SECONDS if has_place else _CROWDED_SECONDS, peer.idle_seconds)
        first_message = peer.peek(seconds)
        is_in_time = time.monotonic() < peer.connected_at + seconds
        hung_up_silently = peer.silent and is_in_time
        if wire.is_close(first_message) or hung_up_silently:  # Both are probes.
            return False
        reply = self._service.answer(first_message)
        if reply:
            peer.send_last(reply)
            return False
        if not has_place:
            time.sleep(_POLL_SECONDS)  # The last place may be a probe's, and is then soon free.
            if not (is_in_time and self._take_place(peer)):
                self._refuse(peer, host)
                return False
        name = "connection" if peer.silent else f"scan {next(self._scan_numbers)}"
        self._service.handle(peer, f"{name} from {host}")
        return True

    def _refuse(self, peer: Peer, host: str) -> None:
        if self._stop_calls:
            text = "the server is stopping; try again once it has been restarted"
        else:
            text = (
                f"the limit of {self._limits.connections} connections is reached; try again "
                "later, or raise --max-connections"
            )
        LOG.warning("connection from %s: refused: %s", host, text)
        peer.send_last(self._service.refusal(text))
