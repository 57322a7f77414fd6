"""Accept connections, each in a thread, up to a limit; and stop without cutting one short."""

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
_POLL_SECONDS = 0.2
_MOST_PARTING = 64
"""Connections that are refused or finished, and wait for the other end to hang up."""
_QUIET_SECONDS, _PARTING_SECONDS = 10.0, 30.0
_EXIT_SECONDS = 3.0
_CROWDED_SECONDS = 2.0
"""For a connection past the limit to show that it carries no scan."""


class Service(Protocol):
    """What a listener does with its connections. The listener sends the close message."""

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


def _bound(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # Gadgetron's client speaks only IPv4.
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(address, family=family, backlog=128)
    except (OSError, UnicodeError) as error:
        cause = describe(error).partition(" (while")[0]
        raise ExactGrappaError(
            f"cannot listen on {quoted(host)}, port {port}: {cause}; change --host or --port"
        ) from None


class Listener:
    """A listening socket, bound from the start."""

    def __init__(self, service: Service, host: str, port: int, limits: Limits) -> None:
        self._service, self._limits = service, limits
        self._socket = _bound(host, port)
        self._socket.settimeout(_POLL_SECONDS)
        self.address: tuple[str, int] = self._socket.getsockname()[:2]
        self._served: set[Peer] = set()
        self._threads: list[threading.Thread] = []
        self._stops = 0
        self._numbers = itertools.count(1)
        self._admitting = threading.Lock()

    def stop(self) -> None:
        """Accept no more; called again, cancel the running scans. Safe in a signal handler."""
        self._stops += 1

    def _take_place(self, peer: Peer) -> bool:
        with self._admitting:
            if len(self._served) < self._limits.connections and not self._stops:
                self._served.add(peer)
            return peer in self._served

    def _serve(self, peer: Peer, host: str) -> bool:
        """Say whether the connection carried a scan. Probes and questions need no place."""
        placed = peer in self._served
        seconds = min(OPENING_SECONDS if placed else _CROWDED_SECONDS, peer.idle_seconds)
        first = peer.peek(seconds)
        timely = time.monotonic() < peer.connected_at + seconds
        if wire.is_close(first) or (peer.silent and timely):
            return False
        if reply := self._service.answer(first):
            peer.send_last(reply)
            return False
        if not placed:
            time.sleep(_POLL_SECONDS)  # The last place may be a probe's.
            if not (timely and self._take_place(peer)):
                text = (
                    f"the limit of {self._limits.connections} connections is reached; try "
                    "again later, or raise --max-connections"
                )
                LOG.warning("connection from %s: refused: %s", host, text)
                peer.send_last(self._service.refusal(text))
                return False
        name = "connection" if peer.silent else f"scan {next(self._numbers)}"
        self._service.handle(peer, f"{name} from {host}")
        return True

    def _converse(self, connection: socket.socket, peer: Peer, host: str) -> None:
        with connection:
            try:
                used = self._serve(peer, host)
            finally:
                self._served.discard(peer)  # Before the close, on which a client may call again.
            peer.send_last(wire.Control(wire.CLOSE))
            with suppress(OSError):
                connection.shutdown(socket.SHUT_WR)
            peer.failure = None
            if used:
                release_memory()
            peer.discard_input(_QUIET_SECONDS, _PARTING_SECONDS)

    def _admit(self, connection: socket.socket, host: str) -> None:
        limits = self._limits
        peer = Peer(connection, self._service.peer_name, limits.idle_seconds, limits.message_bytes)
        if not self._take_place(peer) and len(self._threads) >= limits.connections + _MOST_PARTING:
            connection.close()
            return
        thread = threading.Thread(
            target=self._converse, args=(connection, peer, host), name="connection", daemon=True
        )
        try:
            thread.start()
        except RuntimeError as error:
            LOG.error("connection from %s: refused: %s", host, error)
            self._served.discard(peer)
            connection.close()
        else:
            self._threads.append(thread)

    def run(self) -> None:
        """Serve until `stop` is called and the running scans have ended."""
        with self._socket:
            while not self._stops:
                self._threads = [thread for thread in self._threads if thread.is_alive()]
                try:
                    connection, address = self._socket.accept()
                except TimeoutError:
                    continue
                except OSError as error:  # Out of files, say, until some scan ends.
                    LOG.error("cannot accept a connection: %s", error.strerror)
                    time.sleep(1)
                    continue
                self._admit(connection, address[0])
        if self._served:
            LOG.info(
                "stopping once %d running scans end; signal again to cancel", len(self._served)
            )
        while self._served:
            if self._stops > 1:
                for peer in self._served.copy():
                    peer.fail(ExactGrappaError("the server was stopped"), seconds=1)
            time.sleep(_POLL_SECONDS / 4)
        deadline = time.monotonic() + _EXIT_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))
