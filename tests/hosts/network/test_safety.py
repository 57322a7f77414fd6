"""`serve` with clients that do not behave. After each, the next scan must succeed."""

import socket
import struct
import threading
from contextlib import ExitStack

import ismrmrd
import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.hosts.chain import find_chain
from exact_grappa.hosts.gadgetron.install import with_connections
from exact_grappa.hosts.network.inbox import Inbox
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.mrd import wire
from tests.support.online import (
    CLOSE,
    DEFAULT_NAME,
    LOOPBACK,
    answer,
    assert_same_images,
    calling,
    collected,
    encoded,
    send,
    serving,
    simulated,
    until_close,
    wait_until,
)

XML = find_chain("exact_grappa").read_text()


def assert_refused(output, cause):
    assert not output.series
    assert output.notes[-1].startswith("ERROR   ") and cause in output.notes[-1]


def assert_serves(address):
    assert_same_images(send(address, simulated()).series, simulated().offline().series)


def test_a_name_cannot_leave_the_chain_folders(tmp_path):
    (tmp_path / "chains").mkdir()
    (outside := tmp_path / "outside.xml").write_text(XML)
    scan = simulated()
    with serving([tmp_path / "chains"]) as address:
        for name in ("../outside.xml", "../outside", str(outside)):
            by_json = wire.Control(wire.TEXT, b'{"parameters": {"config": "%s"}}' % name.encode())
            for opening in (
                (wire.Control(wire.CONFIG_NAME, name.encode()), scan.header),
                (DEFAULT_NAME, scan.header, by_json),
            ):
                assert_refused(answer(address, *opening, *scan.lines, CLOSE), "no chain")


def test_an_unknown_name_is_refused_without_waiting_for_data(server):
    assert_refused(answer(server, wire.Control(wire.CONFIG_NAME, b"other")), "valid: exact_grappa")


def test_a_sent_chain_imports_nothing(server, tmp_path, monkeypatch):
    (tmp_path / "intruder.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    for old, new in (('name="exact_grappa"', 'name="intruder"'), ('"snr"', '"save_model"')):
        chain = wire.Control(wire.CONFIG_TEXT, XML.replace(old, new).encode())
        assert_refused(answer(server, chain), "valid: the module exact_grappa")
    assert not (tmp_path / "ran").exists()


def test_a_sent_chain_connects_nowhere(server):
    with socket.create_server((LOOPBACK, 0)) as target:
        xml = with_connections(XML, {"gfactor": target.getsockname()})
        assert_refused(answer(server, wire.Control(wire.CONFIG_TEXT, xml.encode())), "connect")
        target.setblocking(False)
        with pytest.raises(BlockingIOError):
            target.accept()


def claim(head):
    kind = wire.IMAGE if isinstance(head, ismrmrd.ImageHeader) else wire.ACQUISITION
    return struct.pack("<H", kind) + bytes(head) + bytes(8 * (kind == wire.IMAGE))


HEADER = simulated().header
RUBBISH = {
    "another protocol": ([b"GET / HTTP/1.1\r\n\r\n"], "message type"),
    "huge text": ([struct.pack("<HI", wire.CONFIG_TEXT, 2**32 - 1)], "past the limit"),
    "no chain": ([HEADER], "must start with a chain"),
    "no header": ([DEFAULT_NAME, simulated().lines[0]], "header must follow"),
    "broken header": ([DEFAULT_NAME, wire.Control(wire.HEADER, b"<ismrmrd")], "broken XML"),
    "two headers": ([DEFAULT_NAME, HEADER, HEADER], "out of turn"),
    "no lines": ([DEFAULT_NAME, HEADER, CLOSE], "no imaging lines"),
    "noise midway": ([DEFAULT_NAME, HEADER, *simulated().lines[:20], b"\xff" * 99], "message type"),
    "huge line": (
        [DEFAULT_NAME, HEADER, claim(ismrmrd.AcquisitionHeader(active_channels=2**16 - 1))],
        "past the limit",
    ),
    "huge image": (
        [
            DEFAULT_NAME,
            HEADER,
            claim(ismrmrd.ImageHeader(1, 5, channels=1, matrix_size=(500,) * 3)),
        ],
        "past the limit",
    ),
}


@pytest.mark.parametrize("kind", RUBBISH)
def test_rubbish_is_refused(server, kind):
    parts, cause = RUBBISH[kind]
    assert_refused(answer(server, *parts), cause)
    assert_serves(server)


@pytest.mark.parametrize(
    ("limit", "cause"),
    [({"message_bytes": 40_000}, "size of a message"), ({"buffer_bytes": 10**6}, "buffered")],
)
def test_sizes_past_a_limit_are_refused(limit, cause):
    with serving(**limit) as address:
        with pytest.raises(ExactGrappaError, match=f"{cause}.* past the limit"):
            send(address, simulated(matrix=(192, 16, 12), coils=32))
        assert_serves(address)


def test_connections_past_the_limit_are_refused_and_the_others_finish():
    scan = simulated()
    with serving(connections=2) as address, ExitStack() as stack:
        peers = [stack.enter_context(calling(address, DEFAULT_NAME, HEADER))[1] for _ in range(2)]
        with pytest.raises(ExactGrappaError, match="limit of 2 connections"):
            send(address, scan)
        for peer in peers:
            for message in (*scan.lines, CLOSE):
                peer.send(message)
            assert_same_images(collected(until_close(peer)).series, scan.offline().series)
            assert_serves(address)


@pytest.mark.parametrize("sent", [0, 500, 1026, 9000])
def test_a_stalled_client_is_dropped(sent):
    data = encoded(DEFAULT_NAME, HEADER, *simulated().lines)
    with serving(idle_seconds=0.3) as address:
        assert_refused(answer(address, data[:sent]), "timed out")


def test_a_trickle_of_bytes_does_not_hold_a_connection():
    stop = threading.Event()

    def trickle(connection):
        while not stop.wait(0.05):
            connection.send(b" ")

    endless = struct.pack("<HI", wire.TEXT, 10**6)
    with (
        serving(idle_seconds=0.5) as address,
        calling(address, DEFAULT_NAME, HEADER, endless) as (connection, peer),
    ):
        thread = threading.Thread(target=trickle, args=[connection])
        thread.start()
        output = collected(until_close(peer))
        stop.set()
        thread.join()
    assert_refused(output, "timed out")


def test_a_client_that_never_reads_costs_the_others_nothing(log):
    scan = simulated(matrix=(64, 64, 32), coils=2, pattern="2x1", repetitions=8)
    data = encoded(DEFAULT_NAME, scan.header, *scan.lines, CLOSE)
    with serving(idle_seconds=5) as address, socket.socket() as deaf:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.connect(address)
        deaf.sendall(data)
        assert_serves(address)
        wait_until(lambda: "the client took no whole message for 5 s" in log.text)


def test_reading_ahead_is_bounded():
    waveform = ismrmrd.Waveform.from_array(np.zeros((1, 25_000), np.uint32))
    ours, theirs = socket.socketpair()
    with ours, theirs:
        inbox = Inbox(Peer(ours, "the client"), 10**6, opened=True)
        sender = Peer(theirs, "the server", 0.5)
        with pytest.raises(ExactGrappaError, match="timed out"):
            for _ in range(100):
                sender.send(waveform)
        wait_until(lambda: inbox.received == 11)  # Ten fill the queue, and one waits for room.
        inbox.stop()
