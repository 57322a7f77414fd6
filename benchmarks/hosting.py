"""What a real Gadgetron costs as the host: our chain beside the release's and the stock chain."""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import h5py

from exact_grappa.hosts.chain import DEFAULT_CHAIN, find_chain
from exact_grappa.hosts.gadgetron.install import config_folder, with_connections
from exact_grappa.mrd.images import GFACTOR, IMAGE

from .processes import COMMAND, isolated, server
from .release import release_environment
from .scans import scan_file
from .workloads import WORKLOADS

_SCAN = WORKLOADS["series_2d"]
_LOOPBACK = "127.0.0.1"
_GADGETS = ("calibrate", "reconstruct", "gfactor", "snr")
_STOCK_CHAIN = "Generic_Cartesian_Grappa.xml"
"""It compresses the coils, which ours does not, and is much faster than the stock chain for SNR."""
_STOCK_PROPERTIES = {
    "send_out_gfactor": "true",
    "prepare_ref_always": "false",
    "trigger_dimension": "repetition",
}
"""With these the stock chain gives a map, and fits each slice once, to its ACS, as ours does."""
_CONNECTION_ATTEMPTS = 20
"""Gadgetron's client can lose a race as it connects, and then gives up without sending a byte."""


class HostedTimes(NamedTuple):
    """The seconds from the start of Gadgetron's client to its exit, for each chain."""

    started: float
    release_started: float
    listening: float
    release_listening: float
    stock: float


class _Route(NamedTuple):
    """A running Gadgetron's port, and the file of a chain for it."""

    port: int
    chain: Path


def _stock_chain() -> str:
    """Return the stock GRAPPA chain of $GADGETRON_HOME, or of the Gadgetron on PATH."""
    xml = (config_folder(None) / _STOCK_CHAIN).read_text()
    for name, value in _STOCK_PROPERTIES.items():
        xml = re.sub(rf"(?<=<name>{name}</name><value>)[^<]*", value, xml)
    return xml


def _in_environment(environment: Mapping[str, str]) -> list[str]:
    """Return the start of a command whose Python is this one, and imports as `environment` says."""
    path = os.pathsep.join([str(Path(sys.executable).parent), environment["PATH"]])
    imports = environment.get("PYTHONPATH", "")
    # OpenMP's idle threads would otherwise spin, on cores that the client needs.
    return ["env", f"PATH={path}", f"PYTHONPATH={imports}", "OMP_WAIT_POLICY=PASSIVE"]


@contextmanager
def _routes(environment: Mapping[str, str]) -> Iterator[tuple[_Route, _Route, _Route]]:
    """Start a Gadgetron and gadgets. Give the chains: started, listening, and the stock one."""
    prefix = _in_environment(environment)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        with socket.create_server((_LOOPBACK, 0)) as probe:
            storage_port = probe.getsockname()[1]
        options = ["-W", folder, "--storage_port", storage_port]
        options += ["--database_dir", folder / "database", "--storage_dir", folder / "storage"]
        port, _ = stack.enter_context(server(*prefix, "gadgetron", *map(str, options), "-p"))
        addresses = {}
        for name in _GADGETS:
            listener = server(*prefix, *COMMAND, "listen", name, "--port")
            gadget_port, _ = stack.enter_context(listener)
            addresses[name] = _LOOPBACK, gadget_port

        def route(name: str, xml: str) -> _Route:
            (folder / name).write_text(xml)
            return _Route(port, folder / name)

        ours = find_chain(DEFAULT_CHAIN).read_text()
        yield (
            route("started.xml", ours),
            route("listening.xml", with_connections(ours, addresses)),
            route("stock.xml", _stock_chain()),
        )


def _seconds(route: _Route, source: Path) -> float:
    """Time Gadgetron's own client, and check that the images and g-factor maps have come back."""
    output = route.chain.with_name("out.h5")
    command = ["gadgetron_ismrmrd_client", "-a", _LOOPBACK, "-p", route.port, "--timeout", 500]
    command += ["-f", source, "-C", route.chain, "-o", output, "-G", "dataset"]
    for _ in range(_CONNECTION_ATTEMPTS):
        output.unlink(missing_ok=True)
        start = time.perf_counter()
        client = subprocess.run(list(map(str, command)), capture_output=True, text=True)
        seconds = time.perf_counter() - start
        if output.exists():
            break
    else:
        raise RuntimeError(f"Gadgetron sent no images: {client.stdout}{client.stderr}")
    with h5py.File(output) as file:
        images = len(file.get(f"dataset/image_{IMAGE.number}/header", ()))
        maps = len(file.get(f"dataset/image_{GFACTOR.number}/header", ()))
    # The stock chain sends a slice's map only once.
    if images != _SCAN.slices * _SCAN.repetitions or maps < _SCAN.slices:
        raise RuntimeError(f"{route.chain.name} gave {images} images and {maps} maps")
    return seconds


def hosted_times(turns: int) -> HostedTimes | None:
    """Send `series_2d` through each chain in turns, and print every turn's times.

    Returns:
        The best time of each chain, or None if Gadgetron is not on PATH.
    """
    if not shutil.which("gadgetron"):
        print("Gadgetron is not on PATH")
        return None
    release = release_environment()
    if release is None:
        raise RuntimeError("the git history lacks the release; leave out this section")
    source = isolated(scan_file, _SCAN)
    with _routes(os.environ) as ours, _routes(release) as theirs:
        started, listening, stock = ours
        release_started, release_listening, _ = theirs
        routes = started, release_started, listening, release_listening, stock
        print("| Started | The release, started | Listening | The release, listening | Stock |")
        rows = []
        for _ in range(turns):
            rows.append([_seconds(route, source) for route in routes])
            print("|", " | ".join(f"{seconds:.1f} s" for seconds in rows[-1]), "|")
    return HostedTimes(*map(min, zip(*rows, strict=True)))
