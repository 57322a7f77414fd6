"""Servers on loopback, clients for them, and the comparison with an offline run."""

import io
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import ismrmrd
import numpy as np
import psutil
import pytest

from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.hosts.network.client import stream_scan
from exact_grappa.hosts.network.limits import Limits
from exact_grappa.hosts.network.listener import Listener
from exact_grappa.hosts.network.peer import Peer
from exact_grappa.hosts.network.server import ScanService
from exact_grappa.mrd import wire
from exact_grappa.tools.simulate.simulation import Simulation
from tests.support.running import COMMAND, Output, assert_close, run

LOOPBACK = "127.0.0.1"
PATIENCE = 120
"""Seconds after which a test gives up. No test measures time."""
CLOSE = wire.Control(wire.CLOSE)
DEFAULT_NAME = wire.Control(wire.CONFIG_NAME, b"exact_grappa.xml")


@dataclass(frozen=True)
class Raw:
    """A scan in memory."""

    xml: bytes
    lines: tuple

    @property
    def header(self):
        return wire.Control(wire.HEADER, self.xml)

    def offline(self, chain="exact_grappa", **settings):
        return run(self.xml, self.lines, chain, **settings)

    def write(self, path):
        with scan_writer(path, self.xml) as append:
            for line in self.lines:
                append(line)
        return path


@cache
def simulated(**changes):
    """Return a small scan. Its lines are shared, so do not change them."""
    small = {"matrix": (16, 16, 12), "coils": 6, "calibration": (10, 8), "noise_lines": 4}
    simulation = Simulation(**small | changes)
    return Raw(simulation.header(), tuple(simulation.acquisitions()))


def split_noise(scan):
    """Return a scan's noise as a measurement of its own, and the rest, which depends on it."""
    is_noise = [line.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT) for line in scan.lines]
    header = ismrmrd.xsd.CreateFromDocument(scan.xml)
    # Without labels, Gadgetron does not use a stored covariance.
    header.acquisitionSystemInformation.coilLabel = [
        ismrmrd.xsd.coilLabelType(coilNumber=coil, coilName=f"C{coil}")
        for coil in range(scan.lines[0].active_channels)
    ]
    count = sum(is_noise)
    noise = Raw(ismrmrd.xsd.ToXML(header).encode(), scan.lines[:count])
    information = header.measurementInformation
    information.measurementDependency = [
        ismrmrd.xsd.measurementDependencyType(
            dependencyType="Noise", measurementID=information.measurementID
        )
    ]
    information.measurementID += "1"
    return noise, Raw(ismrmrd.xsd.ToXML(header).encode(), scan.lines[count:])


def encoded(*messages):
    """Return messages as bytes."""
    parts = []
    for message in messages:
        wire.write_message(parts.append, message)
    return b"".join(parts)


def decoded(data):
    """Return the messages before the close."""
    source, messages = io.BytesIO(data), []
    while not wire.is_close(message := wire.read_message(source)):
        messages.append(message)
    return messages


def collected(messages):
    """Sort messages into images by series, and texts."""
    output = Output()
    for message in messages:
        if isinstance(message, wire.Control):
            output.add_note(message.text)
        else:
            output.series[message.image_series_index].append(message)
    return output


def until_close(peer):
    """Yield a peer's messages."""
    while not wire.is_close(message := peer.receive()):
        yield message


def assert_same_images(actual, expected):
    """Compare the images of two runs, by series: headers and attributes exactly, pixels to 1e-5."""
    assert expected and {n: len(v) for n, v in actual.items()} == {
        n: len(v) for n, v in expected.items()
    }
    for number, images in expected.items():
        for got, wanted in zip(actual[number], images, strict=True):
            heads = got.getHead(), wanted.getHead()
            for head in heads:
                head.attribute_string_len = 0
            assert bytes(heads[0]) == bytes(heads[1])
            assert got.meta == ismrmrd.Meta.deserialize(wanted.attribute_string)
            assert_close(got.data.astype(complex), wanted.data.astype(complex), 1e-5)
            assert np.isfinite(got.data).all()


def wait_until(condition, seconds=PATIENCE):
    """Return the first true value of `condition`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def send(address, scan, **options):
    """Stream a scan with the product's client."""
    output = Output()
    stream_scan(
        address,
        scan.xml,
        scan.lines,
        lambda image: output.series[image.image_series_index].append(image),
        **{"timeout": PATIENCE, "report": lambda found: output.add_note(str(found))} | options,
    )
    return output


@contextmanager
def calling(address, *parts):
    """Connect, send messages or bytes, and give the socket and its Peer."""
    with socket.create_connection(address, PATIENCE) as connection:
        for part in parts:
            connection.sendall(part if isinstance(part, bytes) else encoded(part))
        yield connection, Peer(connection, "the server", PATIENCE)


def answer(address, *parts):
    """Send messages or bytes, and return what comes back while the connection stays open."""
    with calling(address, *parts) as (_, peer):
        return collected(until_close(peer))


@contextmanager
def listening(service, limits=None):
    """Run a service in this process. Give its address."""
    listener = Listener(service, LOOPBACK, 0, limits or Limits())
    thread = threading.Thread(target=listener.run, daemon=True)
    thread.start()
    try:
        yield listener.address
    finally:
        listener.stop()
        listener.stop()
        thread.join(PATIENCE)
        assert not thread.is_alive()


def serving(chain_folders=(), raw_folder=None, noise_folder=None, **limits):
    """Run `serve` in this process."""
    service = ScanService(Limits(**limits), chain_folders, raw_folder, NoiseStore(noise_folder))
    return listening(service, Limits(**limits))


@contextmanager
def started(command, log, **options):
    """Run a program with its output in the file `log`; end it and its children afterwards."""
    with log.open("wb") as stream:
        process = subprocess.Popen(list(map(str, command)), stdout=stream, stderr=stream, **options)
    try:
        yield process
    finally:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
        process.wait()


@contextmanager
def server_process(log, *arguments):
    """Run `exact-grappa serve` or `listen` on a free port. Give the process and its address."""
    with started([*COMMAND, *arguments, "--port", "0"], log) as process:

        def announced():
            assert process.poll() is None, log.read_text()
            return re.search(r"listening on ([\d.]+):(\d+)\n", log.read_text())

        found = wait_until(announced)
        yield process, (found[1], int(found[2]))


def free_port():
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


def program(name):
    """Return a program on PATH, or skip the test."""
    if (path := shutil.which(name)) is None:
        pytest.skip(f"{name} is not on PATH")
    return path


def gadgetron_client(address, source, output, *chain):
    """Run Gadgetron's own client. Return what it printed: its exit status says little."""
    command = [program("gadgetron_ismrmrd_client"), "-a", address[0], "-p", address[1]]
    command += ["-f", source, "-o", output, "-G", "dataset", "--timeout", 500, *chain]
    for _ in range(20):
        ended = subprocess.run(list(map(str, command)), capture_output=True, timeout=2 * PATIENCE)
        printed = (ended.stdout + ended.stderr).decode(errors="replace")
        # If its connecting thread is too quick, the client misses the news, and closes its own
        # socket after --timeout milliseconds without having sent a byte.
        if "write: Bad file descriptor" not in printed:
            break
    return printed


@contextmanager
def real_gadgetron(folder):
    """Run the gadgetron on PATH, with `folder` as its home. Give its process and address."""
    executable, port, log = program("gadgetron"), free_port(), folder / "gadgetron.log"
    (folder / "share/gadgetron/config").mkdir(parents=True)
    command = [executable, "-p", port, "-G", folder, "-W", folder, "--storage_port", free_port()]
    command += ["--database_dir", folder / "database", "--storage_dir", folder / "storage"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "OMP_WAIT_POLICY": "PASSIVE"}
    with started(command, log, env=environment, cwd=folder) as process:

        def accepts():
            assert process.poll() is None, log.read_text()
            with suppress(OSError), calling((LOOPBACK, port), CLOSE) as (_, peer):
                return peer.receive()

        wait_until(accepts)
        yield process, (LOOPBACK, port)
