"""The gadgets on Gadgetron's external protocol, with no Gadgetron: started, and listening."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import ismrmrd
import pytest

import exact_grappa
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.gadgetron.gadgets import GadgetService
from exact_grappa.hosts.network.limits import Limits
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.hosts.registry import GADGETS
from exact_grappa.mrd import wire
from tests.support.commands import wait_for
from tests.support.online import (
    CLOSE,
    DEFAULT_NAME,
    LOOPBACK,
    PATIENCE,
    answer,
    assert_same_images,
    calling,
    collected,
    encoded,
    listening,
    server_process,
    simulated,
    split_noise,
    started,
    until_close,
)
from tests.support.relay import configuration, relay
from tests.support.running import assert_close, run, shared


@contextmanager
def executed(gadget, log):
    """Start a gadget as Gadgetron does. Give its process, socket and Peer."""
    with socket.create_server((LOOPBACK, 0)) as listener:
        listener.settimeout(PATIENCE)
        port = listener.getsockname()[1]
        command = [sys.executable, "-m", "gadgetron", port, "exact_grappa", gadget]
        with started(command, log) as process, listener.accept()[0] as connection:
            yield process, connection, Peer(connection, gadget, PATIENCE)


def relayed(scan, gadgets, **properties):
    near, far = socket.socketpair()
    with near, far, ThreadPoolExecutor(1) as pool:
        running = pool.submit(relay, Peer(far, "the client", PATIENCE), gadgets, **properties)
        peer = Peer(near, "the relay", PATIENCE)
        for message in (DEFAULT_NAME, scan.header, *scan.lines, CLOSE):
            peer.send(message)
        output = collected(until_close(peer))
        near.close()
        running.result()
    return output


def test_five_processes_give_the_offline_result(tmp_path):
    scan, settings = simulated(repetitions=3), {"maps": "gfactor,noise,snr", "virtual_coils": 5}
    with ExitStack() as stack:
        running = {name: stack.enter_context(executed(name, tmp_path / name)) for name in GADGETS}
        output = relayed(scan, {name: peer for name, (*_, peer) in running.items()}, **settings)
        for process, connection, _ in running.values():
            assert process.wait(PATIENCE) == 0
            assert connection.recv(2) == b""  # No second close.
    assert_same_images(output.series, scan.offline("exact_grappa_scanner", **settings).series)


def test_a_started_gadget_reports_its_failure_and_reads_to_the_end(tmp_path):
    scan = simulated()
    with executed("calibrate", tmp_path / "log") as (process, connection, peer):
        peer.send(configuration(kernel="2x2x3"))
        peer.send(scan.header)
        error = peer.receive()
        assert error.kind == wire.ERROR and "kernel cannot be '2x2x3'" in error.text
        for message in (*scan.lines * 100, CLOSE):
            peer.send(message)
        assert wire.is_close(peer.receive()) and process.wait(PATIENCE) == 1
        assert connection.recv(2) == b""
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_a_started_gadget_exits_when_its_peer_dies(tmp_path):
    scan = simulated()
    with executed("calibrate", tmp_path / "log") as (process, connection, _):
        connection.settimeout(PATIENCE)
        connection.sendall(encoded(configuration(), scan.header, *scan.lines)[:-100])
        connection.close()
        assert process.wait(PATIENCE) == 1
    text = (tmp_path / "log").read_text()
    assert "Gadgetron went away" in text and "Traceback" not in text


def test_a_started_gadget_closes_normally_on_noise_alone(tmp_path):
    noise, _ = split_noise(simulated())
    with executed("calibrate", tmp_path / "log") as (process, _, peer):
        # Gadgetron sends empty text for a gadget that has no <configuration>.
        for message in (wire.Control(wire.CONFIG_TEXT), noise.header, *noise.lines, CLOSE):
            peer.send(message)
        assert wire.is_close(peer.receive()) and process.wait(PATIENCE) == 0
    assert "forgets its noise" in (tmp_path / "log").read_text()


def test_started_and_listening_gadgets_share_the_operators_noise_folder(tmp_path, monkeypatch):
    noise, dependent = split_noise(simulated())
    monkeypatch.setenv("EXACT_GRAPPA_NOISE_DIR", str(tmp_path / "noise"))
    with executed("calibrate", tmp_path / "log") as (process, _, peer):
        peer.send(encoded(configuration(), noise.header, *noise.lines, CLOSE))
        assert wire.is_close(peer.receive()) and process.wait(PATIENCE) == 0
    assert "forgets" not in (tmp_path / "log").read_text()
    with (
        server_process(tmp_path / "log", "listen", "calibrate") as (_, calibrate),
        listening(GadgetService("reconstruct")) as reconstruct,
        listening(GadgetService("gfactor")) as gfactor,
    ):
        gadgets = {"calibrate": calibrate, "reconstruct": reconstruct, "gfactor": gfactor}
        assert through(gadgets, dependent).attribute("NoiseSource") == "separate"
    assert "started (measurement '0_0_0_01')" in (tmp_path / "log").read_text()


def test_the_listen_command_serves_one_connection_after_another(tmp_path):
    scan = simulated()
    with server_process(tmp_path / "log", "listen", "calibrate") as (process, address):
        assert address[0] == LOOPBACK
        assert "send scans to Gadgetron" in answer(address, DEFAULT_NAME, CLOSE).notes[0]
        output = answer(address, configuration(), scan.header, *scan.lines, CLOSE)
        assert output.series and not output.notes
        process.terminate()
        assert process.wait(PATIENCE) == 0


@pytest.fixture(scope="module")
def addresses():
    with ExitStack() as stack:
        names = "calibrate", "reconstruct", "gfactor", "snr"
        yield {name: stack.enter_context(listening(GadgetService(name))) for name in names}


def through(addresses, scan, **properties):
    with ExitStack() as stack:
        peers = {name: stack.enter_context(calling(at))[1] for name, at in addresses.items()}
        return relayed(scan, peers, **properties)


@pytest.mark.parametrize("settings", [{"image": "complex"}, {"combine": "sos", "maps": "snr"}])
def test_listening_gadgets_give_the_offline_result(addresses, settings):
    scan = simulated(repetitions=3)
    assert_same_images(through(addresses, scan, **settings).series, scan.offline(**settings).series)


def test_warnings_travel_in_the_images_since_text_would_be_fatal(addresses):
    scan = simulated(noise_lines=0)
    assert not answer(
        addresses["calibrate"], configuration(), scan.header, *scan.lines, CLOSE
    ).notes
    assert "no noise measurement" in str(through(addresses, scan).attribute("Warnings"))


def test_a_listening_calibrate_remembers_noise(addresses):
    noise, dependent = split_noise(scan := simulated(seed=7))
    stored = through(addresses, noise)
    assert not stored.series and not stored.notes
    output = through(addresses, dependent)
    assert output.attribute("NoiseSource") == "separate"
    assert_close(output.noise, scan.offline().noise, 1e-5)


def test_a_listening_gadget_refuses_in_gadgetrons_terms():
    with (
        listening(GadgetService("snr"), Limits(connections=1)) as address,
        calling(address, configuration(), simulated().header),
        calling(address, configuration()) as (_, second),
    ):
        (error,) = until_close(second)
    assert error.kind == wire.ERROR and "limit of 1 connections" in error.text


def recorded(name):
    """Return what Gadgetron sent to a gadget, with an empty configuration in place of the toy's."""
    data = shared(f"gadgetron/{name}.bin").read_bytes()
    return encoded(configuration()) + data[6 + int.from_bytes(data[2:6], "little") :]


@pytest.mark.parametrize("name", ["c1_to_external_acquisitions", "c2_to_external_waveforms"])
def test_recorded_acquisitions(addresses, name):
    with open_scan(shared("gadgetron/input.h5")) as scan:
        header, expected = scan.header.xml, run(scan.header.xml, scan.messages)
    with calling(addresses["calibrate"], recorded(name)) as (_, peer):
        carriers = list(until_close(peer))
    assert all(isinstance(message, ismrmrd.Image) for message in carriers)
    opening = configuration(), wire.Control(wire.HEADER, header)
    series = {}
    for branch in ("reconstruct", "gfactor"):
        series |= answer(addresses[branch], *opening, *carriers, CLOSE).series
    assert_same_images(series, expected.series)


@pytest.mark.parametrize(
    ("name", "gadget", "cause"),
    [
        ("d1_to_external_bucket", "calibrate", "read only acquisitions"),
        ("e1_to_external_recondata", "calibrate", "read only acquisitions"),
        ("c1_to_external_acquisitions", "gfactor", "takes the output of calibrate"),
        ("f2_to_branch_external_carrier", "reconstruct", "takes the output of calibrate"),
    ],
)
def test_recorded_input_of_a_wrong_chain_is_named(addresses, name, gadget, cause):
    with calling(addresses[gadget], recorded(name)) as (_, peer):
        (error,) = until_close(peer)
    assert error.kind == wire.ERROR and cause in error.text


def test_the_output_of_calibrate_is_not_taken_for_a_users_series(addresses):
    opening = configuration(), simulated().header
    with calling(addresses["calibrate"], *opening, *simulated().lines, CLOSE) as (_, peer):
        carriers = list(until_close(peer))
    with calling(addresses["snr"], *opening, *carriers, CLOSE) as (_, peer):
        (error,) = until_close(peer)
    assert error.kind == wire.ERROR and "float volumes" in error.text


def test_a_cancelled_scan_is_not_blamed_on_the_chain(caplog):
    scan = simulated()
    caplog.set_level("INFO", "exact_grappa")
    with ExitStack() as connections:
        with listening(GadgetService("calibrate")) as address:
            _, peer = connections.enter_context(calling(address, configuration(), scan.header))
            wait_for(lambda: "started" in caplog.text)
        (error,) = until_close(peer)
    assert error.text == "exact_grappa.calibrate: the server was stopped\n"


@pytest.mark.parametrize("name", ["calibrate", "reconstruct", "gfactor", "snr", "console"])
def test_a_gadget_called_from_python_says_what_to_call(name):
    with pytest.raises(ValueError, match=rf"{name} is a gadget.* use exact_grappa\.(replay|fit)\("):
        getattr(exact_grappa, name)("scan.h5")
