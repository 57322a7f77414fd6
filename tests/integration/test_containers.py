"""Scanner, server and gadgets in separate containers, through faults."""

import os
import secrets
import shutil
from contextlib import ExitStack

import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import find_chain, read_chain
from exact_grappa.hosts.gadgetron.install import with_connections
from exact_grappa.hosts.replay import replay_file
from tests.support.docker import compose_command, docker, shell
from tests.support.online import (
    Raw,
    assert_same_images,
    free_port,
    real_gadgetron,
    send,
    simulated,
)
from tests.support.running import ROOT

pytestmark = pytest.mark.integration

TIMEOUT = 10
"""Seconds, given as --timeout and --idle-timeout. A fault must show within three times that."""
GADGETS = "calibrate", "reconstruct", "gfactor", "snr"


def assert_equals_replay(source, result):
    expected = result.with_suffix(".replay.h5")
    replay_file(source, expected, read_chain(find_chain("exact_grappa")), print, force=True)
    assert_same_images(read_stored_result(result).series, read_stored_result(expected).series)


def start_scanner(network, scan, *options):
    """Return a scanner's container, its input and its output."""
    name = secrets.token_hex(4)
    source, result = scan.write(network.folder / f"{name}.h5"), network.folder / f"{name}-result.h5"
    command = "send", source.name, "-o", result.name, "--host", "server", "--timeout", TIMEOUT
    return (
        network.start("scanner", *command, *options, options=["--no-healthcheck"]),
        source,
        result,
    )


def assert_a_scan_succeeds(network):
    scanner, source, result = start_scanner(network, simulated(repetitions=2))
    assert scanner.exit_status() == 0, scanner.log()
    assert_equals_replay(source, result)


def mid_scan(network, repetitions=100):
    """Start a paced scan, of a second for each volume. Return once the first is calibrated."""
    started = start_scanner(network, simulated(repetitions=repetitions, noise_lines=0), "--tr", 20)
    started[0].wait_for_log("warning: no noise measurement")
    return started


def assert_fails(scanner, result, *causes):
    assert scanner.exit_status(3 * TIMEOUT) == 1
    last_line = scanner.log().splitlines()[-1]
    assert last_line.startswith("error: ") and any(cause in last_line for cause in causes), (
        last_line
    )
    assert "Traceback" not in scanner.log() and not list(result.parent.glob(f"*{result.name}*"))


def test_one_compose_command_leaves_results_in_a_folder(base, image, tmp_path):
    (results := tmp_path / "results").mkdir()
    project = f"exact-grappa-test-{secrets.token_hex(4)}"
    settings = {"BASE_IMAGE": base, "IMAGE": image, "RESULTS": results, "PORT": free_port()}
    options = {"cwd": ROOT, "env": os.environ | {k: str(v) for k, v in settings.items()}}
    compose = *compose_command(), "--project-name", project
    if os.geteuid() == 0:
        os.chown(results, 1234, 1234)
    try:
        shell(*compose, "up", "--build", "--exit-code-from", "scanner", **options)
        listing = "run", "--rm", "--entrypoint", "ls", "server", "/data/noise"
        assert "noise-" in shell(*compose, *listing, **options)
    finally:
        shell(*compose, "down", "--volumes", **options)
    assert (results / "simulated_result.h5").stat().st_uid == results.stat().st_uid
    assert_equals_replay(results / "simulated_scan.h5", results / "simulated_result.h5")
    assert "Dockerfile.gadgetron" in shell(*compose, "--profile", "gadgetron", "config", **options)


def test_a_cut_link_ends_the_scan_on_both_sides(network):
    options = "--host", "0.0.0.0", "--idle-timeout", TIMEOUT, "--save-raw", "raw"
    server = network.start("server", "serve", *options)
    server.wait_until_healthy()
    assert docker("exec", server.name, "id", "-u") != "0"
    scanner, _, result = mid_scan(network)
    docker("network", "disconnect", network.name, scanner.name)
    assert_fails(scanner, result, "timed out", "was lost", "went away")
    server.wait_for_log("timed out: the client sent no whole message", seconds=2 * TIMEOUT)
    assert len(list((network.folder / "raw").glob("*.h5"))) == 1
    assert_a_scan_succeeds(network)


def test_a_restart_finishes_the_scan_and_a_crash_fails_it(network):
    server = network.start("server")
    server.wait_for_log("listening")
    scanner, source, result = mid_scan(network, repetitions=12)
    docker("restart", "-t", 120, server.name)
    assert scanner.exit_status() == 0 and "stopping once" in server.log()
    assert_equals_replay(source, result)

    server.wait_for_log("listening", times=2)
    scanner, _, result = mid_scan(network)
    docker("kill", server.name)
    docker("start", server.name)
    assert_fails(scanner, result, "the server went away", "was lost")
    server.wait_for_log("listening", times=3)
    assert_a_scan_succeeds(network)


def test_each_gadget_in_its_own_container_and_one_is_killed(network):
    gadgets = {name: network.start(name, "listen", name, "--host", "0.0.0.0") for name in GADGETS}
    shutil.copy(ROOT / "tests/support/relay.py", network.folder)
    relay = network.start(
        "server", "relay.py", "0.0.0.0", *GADGETS, options=["--entrypoint=python"]
    )
    for container in (*gadgets.values(), relay):
        container.wait_until_healthy()
    assert_a_scan_succeeds(network)

    scanner, _, result = mid_scan(network)
    docker("kill", gadgets["gfactor"].name)
    assert_fails(scanner, result, "gfactor went away", "connection to gfactor")
    docker("start", gadgets["gfactor"].name)
    gadgets["gfactor"].wait_for_log("listening", times=2)
    assert_a_scan_succeeds(network)


def test_a_real_gadgetron_on_the_host_drives_the_gadgets_containers(network, tmp_path_factory):
    scan, chain = simulated(repetitions=2), network.folder / "chain.xml"
    with ExitStack() as stack:
        _, address = stack.enter_context(real_gadgetron(tmp_path_factory.mktemp("gadgetron")))
        gadgets = {
            name: network.start(name, "listen", name, "--host", "0.0.0.0") for name in GADGETS
        }

        def stream(lines, **options):
            hosts = {name: (container.address(), 9002) for name, container in gadgets.items()}
            chain.write_text(with_connections(find_chain("exact_grappa").read_text(), hosts))
            return send(address, Raw(scan.xml, lines), chain=str(chain), **options).series

        def killing():
            yield from scan.lines[:-1]
            docker("kill", gadgets["gfactor"].name)
            yield scan.lines[-1]

        for container in gadgets.values():
            container.wait_for_log("listening")
        assert_same_images(stream(scan.lines), scan.offline().series)
        with pytest.raises(ExactGrappaError, match=r"the server says: .*gfactor.*ERROR"):
            stream(killing(), timeout=3 * TIMEOUT)
        docker("start", gadgets["gfactor"].name)
        gadgets["gfactor"].wait_for_log("listening", times=2)
        assert_same_images(stream(scan.lines), scan.offline().series)
