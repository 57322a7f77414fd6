"""`send`, against `serve` and against servers that misbehave."""

import socket
import threading
import time
from contextlib import contextmanager

import ismrmrd
import numpy as np
import pytest

from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.network.client import stream_scan
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.mrd import wire
from exact_grappa.mrd.attributes.scan_warnings import warning_attributes
from tests.support.commands import call
from tests.support.online import (
    CLOSE,
    LOOPBACK,
    PATIENCE,
    Raw,
    assert_same_images,
    encoded,
    send,
    simulated,
    until_close,
    wait_until,
)
from tests.support.running import cli, shared

IMAGE = ismrmrd.Image.from_array(np.ones((1, 1, 2, 2), np.float32), transpose=False)


@contextmanager
def scripted(reply, reads=True):
    """Give the address of a server that reads a scan, if it `reads`, and then sends `reply`."""
    done = threading.Event()

    def serve():
        with listener.accept()[0] as connection:
            if reads:
                list(until_close(Peer(connection, "the client", PATIENCE)))
            if reply is not None:
                connection.sendall(reply)
                connection.shutdown(socket.SHUT_WR)
            done.wait(PATIENCE)

    with socket.create_server((LOOPBACK, 0)) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield listener.getsockname()
        finally:
            done.set()
            thread.join()


def test_the_command_writes_what_replay_would(server, tmp_path):
    scan, result = simulated(), tmp_path / "result.h5"
    source = scan.write(tmp_path / "scan.h5")
    finished = cli(
        "send", source, "-o", result, "--port", server[1], "--tr", 1, "--set", "maps=snr"
    )
    assert finished.returncode == 0, finished.stderr
    assert f"{len(scan.lines)} lines sent, 2 images received" in finished.stdout
    assert_same_images(read_stored_result(result).series, scan.offline(maps="snr").series)
    assert b"<encodedSpace>" in read_stored_result(result).xml


def test_the_command_fails_with_the_servers_message_and_no_file(server, tmp_path):
    source = simulated(calibration=(0, 0)).write(tmp_path / "scan.h5")
    finished = cli("send", source, "-o", tmp_path / "result.h5", "--port", server[1])
    assert finished.returncode == 1 and "Traceback" not in finished.stderr
    assert "error: the server says: " in finished.stderr and "calibration" in finished.stderr
    assert list(tmp_path.iterdir()) == [source]


def test_images_are_handed_over_while_lines_are_still_to_go(server):
    scan, arrived = simulated(repetitions=2), threading.Event()

    def lines():
        yield from scan.lines[:-1]
        assert arrived.wait(PATIENCE)
        yield scan.lines[-1]

    delivery = stream_scan(server, scan.xml, lines(), lambda _: arrived.set())
    assert delivery.lines == len(scan.lines) and delivery.images == {1: 2, 20: 2, 400: 2}


def test_no_line_leaves_early_and_a_late_one_is_reported(server):
    scan, period, asked = simulated(), 0.002, []

    def lines():
        for number, line in enumerate(scan.lines):
            time.sleep(0.1 * (number == 5))
            asked.append(time.monotonic())
            yield line

    delivery = stream_scan(server, scan.xml, lines(), lambda _: None, repetition_time=period)
    assert (np.array(asked[1:]) >= asked[0] + period * np.arange(len(asked) - 1)).all()
    assert delivery.most_behind >= 0.1 - period
    assert asked[-1] <= delivery.last_line_at


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (encoded(CLOSE), "no images, and no reason"),
        (encoded(IMAGE), "went away"),
        (encoded(IMAGE)[:-3], "in the middle of a message"),
        (encoded(IMAGE, wire.Control(wire.ERROR, b"bad\x1b[2J\nnews"), CLOSE), r"bad \[2J news"),
        (encoded(wire.Control(wire.TEXT, b"ERROR   last words")), "last words"),
        (b"HTTP/1.1 400 Bad Request", "message type"),
    ],
    ids=["empty", "no close", "cut", "error", "error and gone", "another protocol"],
)
def test_a_bad_reply_is_a_failure(reply, cause):
    with scripted(reply) as address, pytest.raises(ExactGrappaError, match=cause):
        send(address, simulated())


@pytest.mark.parametrize("reads", [True, False])
def test_a_silent_server_times_out(reads):
    scan = simulated()
    with scripted(None, reads) as address, pytest.raises(ExactGrappaError, match="timed out"):
        send(address, Raw(scan.xml, scan.lines * (1 if reads else 500)), timeout=0.5)


def test_settings_that_a_server_ignores_are_a_failure():
    with (
        scripted(encoded(IMAGE, CLOSE)) as address,
        pytest.raises(ExactGrappaError, match="ignored the settings"),
    ):
        send(address, simulated(), settings={"combine": "sos"})


def test_a_source_that_fails_is_not_passed_off_as_a_whole_scan(server, log):
    def lines():
        yield from simulated().lines[:-1]
        raise ExactGrappaError("the file is cut short")

    with pytest.raises(ExactGrappaError, match="the file is cut short"):
        send(server, Raw(simulated().xml, lines()))
    wait_until(lambda: "0 images out" in log.text and "the client went away" in log.text)


def test_recorded_replies_of_gadgetron():
    with scripted(shared("gadgetron/b1_server_reply_images.bin").read_bytes()) as address:
        received = send(address, simulated()).series
    for number, (image,) in read_stored_result(
        shared("gadgetron/b1_client_output.h5")
    ).series.items():
        assert np.array_equal(received[number][0].data, image.data)
    with (
        scripted(shared("gadgetron/b2_server_reply_error.bin").read_bytes()) as address,
        pytest.raises(ExactGrappaError, match=r"the server says: .*Errors received"),
    ):
        send(address, simulated())


def carrying(*warnings):
    meta = ismrmrd.Meta(warning_attributes(warnings))
    return ismrmrd.Image(IMAGE.getHead(), meta=meta, data=IMAGE.data)


@pytest.mark.parametrize("step", [1, -1])
def test_warnings_in_images_keep_their_codes_and_one_order_whichever_branch_is_first(step):
    first, later = warning("z", "long" * 900), warning("a", "later")
    phase, clipped = warning("console-drops-phase", "p"), warning("console-clips-gfactor", "c")
    branches = [carrying(first, phase), carrying(first, clipped)][::step]
    reported = []
    with scripted(encoded(*branches, carrying(first, later), CLOSE)) as address:
        send(address, simulated(), report=reported.append)
    assert reported == [first, later, clipped, phase]


def test_a_flood_of_text_is_bounded_and_leaves_a_readable_file(tmp_path):
    texts = [
        wire.Control(wire.TEXT, f"{level} {number} \x1b[2J{'&' * 1500}".encode())
        for level in ("INFO", "WARNING")
        for number in range(1000)
    ]
    source, result = simulated().write(tmp_path / "scan.h5"), tmp_path / "result.h5"
    with scripted(encoded(IMAGE, *texts, CLOSE)) as address:
        done = call("send", source, "-o", result, "--port", address[1])
    assert done.returncode == 0 and "\x1b" not in done.stderr and len(done.stderr) < 2**21
    ((image,),) = read_stored_result(result).series.values()
    stored = image.meta["ExactGrappa_Warnings"]
    assert done.stderr.endswith("".join(f"warning: {sentence}\n" for sentence in stored))
    assert len(stored) > 100 and "too many warnings" in stored[-1]
