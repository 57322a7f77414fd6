"""The chain files under a real Gadgetron, found on PATH with its client."""

from contextlib import ExitStack

import psutil
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import find_chain, read_chain
from exact_grappa.hosts.gadgetron.gadgets import GadgetService
from exact_grappa.hosts.gadgetron.install import config_folder, install_chains, with_connections
from exact_grappa.hosts.registry import GADGETS
from exact_grappa.hosts.replay import replay_file
from exact_grappa.mrd import wire
from tests.support.online import (
    Raw,
    assert_same_images,
    calling,
    gadgetron_client,
    listening,
    real_gadgetron,
    send,
    simulated,
    split_noise,
    wait_until,
)
from tests.support.running import assert_close


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("gadgetron")


@pytest.fixture(scope="module")
def running(home):
    with real_gadgetron(home) as process_and_address:
        install_chains(config_folder(home), {}, force=False)
        yield process_and_address


@pytest.fixture(scope="module")
def gadgetron(running):
    return running[1]


@pytest.fixture(scope="module")
def connecting(gadgetron, home):
    """Give a function that returns the file of a chain whose gadgets all listen."""
    with ExitStack() as stack:
        addresses = {name: stack.enter_context(listening(GadgetService(name))) for name in GADGETS}

        def chain(name, change=("", "")):
            xml = with_connections(find_chain(name).read_text(), addresses).replace(*change, 1)
            (path := home / "connecting.xml").write_text(xml)
            return str(path)

        yield chain


@pytest.mark.parametrize("name", ["exact_grappa", "exact_grappa_scanner"])
@pytest.mark.parametrize("launch", ["execute", "connect"])
def test_its_own_client_gets_what_replay_writes(gadgetron, connecting, tmp_path, name, launch):
    source = simulated(repetitions=3, oversampling=2).write(tmp_path / "scan.h5")
    chain = ("-c", f"{name}.xml") if launch == "execute" else ("-C", connecting(name))
    printed = gadgetron_client(gadgetron, source, tmp_path / "online.h5", *chain)
    assert "ERROR" not in printed
    replay_file(source, tmp_path / "replay.h5", read_chain(find_chain(name)), print)
    assert_same_images(
        *(read_stored_result(tmp_path / f).series for f in ("online.h5", "replay.h5"))
    )


def test_the_whitened_chain_gives_the_maps_of_the_unwhitened_one(gadgetron, connecting):
    scan = simulated(matrix=(32, 32, 16), noise_lines=64, oversampling=2)
    noise, dependent = split_noise(scan)
    assert not send(gadgetron, noise, chain=connecting("exact_grappa_whitened")).series
    separate = send(gadgetron, dependent, chain="exact_grappa_whitened")
    own = send(gadgetron, scan, chain=connecting("exact_grappa_whitened"))
    assert own.attribute("NoiseSource") == separate.attribute("NoiseSource") == "whitened"
    assert_close(separate.gfactor, own.gfactor, 1e-4)
    # Gadgetron takes its covariance from the whole band, and replay from the passband.
    plain = scan.offline()
    body = plain.image > 0.2 * plain.image.max()
    assert_close(own.gfactor[body], plain.gfactor[body], 0.03)
    assert_close((own.image / own.noise)[body], (plain.image / plain.noise)[body], 0.03)


def test_a_failure_in_a_branch_reaches_its_client(gadgetron, connecting, tmp_path):
    wrong = '<configuration><property name="image" value="phase"/></configuration>'
    chain = connecting("exact_grappa", ("<configuration/>", wrong))
    source = simulated().write(tmp_path / "scan.h5")
    printed = gadgetron_client(gadgetron, source, tmp_path / "online.h5", "-C", chain)
    assert "exact_grappa.reconstruct: setting image cannot be 'phase'" in printed


def test_an_early_failure_reaches_a_scanner_that_is_still_sending(gadgetron, connecting):
    scan, chain = simulated(), connecting("exact_grappa", ('value="auto"', 'value="2x2x2"'))
    with pytest.raises(ExactGrappaError, match="calibrate: setting kernel cannot be '2x2x2'"):
        send(gadgetron, Raw(scan.xml, scan.lines * 1000), chain=chain, repetition_time=0.002)


def test_send_shows_warnings_and_notices_ignored_settings(gadgetron, connecting):
    scan, chain = simulated(noise_lines=0), connecting("exact_grappa")
    assert any("no noise measurement" in note for note in send(gadgetron, scan, chain=chain).notes)
    with pytest.raises(ExactGrappaError, match="ignored the settings"):
        send(gadgetron, scan, chain=chain, settings={"combine": "sos"})


def test_gadgets_exit_when_gadgetron_dies(running):
    (process, address), scan = running, simulated(repetitions=2)

    def gadgets():
        children = psutil.Process(process.pid).children(recursive=True)
        return [child for child in children if "python" in child.name()]

    name = wire.Control(wire.CONFIG_NAME, b"exact_grappa.xml")
    with calling(address, name, scan.header, *scan.lines[:-1]) as (_, peer):
        for _ in range(3):  # The first volume has passed through every gadget.
            peer.receive()
        orphans = gadgets()
        assert len(orphans) == 4
        orphans[0].parent().kill()  # Gadgetron forks for each connection.

        def ended(orphan):
            try:
                return orphan.status() == psutil.STATUS_ZOMBIE
            except psutil.NoSuchProcess:
                return True

        wait_until(lambda: all(map(ended, orphans)))
