"""The chain files under a real Gadgetron, found on PATH with its client."""

import psutil
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import find_chain, read_chain
from exact_grappa.hosts.replay import replay_file
from exact_grappa.mrd import wire
from exact_grappa.tools.simulate.epi import Epi
from exact_grappa.tools.simulate.protocol import Multiband
from tests.support.online import (
    Raw,
    assert_same_images,
    calling,
    gadgetron_client,
    send,
    simulated,
    split_noise,
    wait_until,
)
from tests.support.running import assert_close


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


PLANE = {"matrix": (32, 32, 1), "coils": 12, "pattern": "2x1", "calibration": (16, 1)}
SERIES_2D = PLANE | {"oversampling": 2, "slices": 4, "repetitions": 3}
PROTOCOLS = {
    "3D": {"pattern": "caipi:2x2:1", "oversampling": 2},
    "2D series": SERIES_2D,
    "EPI": SERIES_2D | {"epi": Epi()},
    "multiband": SERIES_2D | {"epi": Epi(), "multiband": Multiband(2, 1 / 2)},
}


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_default_chain_gives_what_replay_gives(gadgetron, tmp_path, protocol):
    scan, maps = simulated(**PROTOCOLS[protocol]), "gfactor,noise,response"
    setting = f'<property name="maps" value="{maps}"/><property '
    chain = tmp_path / "chain.xml"
    chain.write_text(find_chain("exact_grappa").read_text().replace("<property ", setting, 1))
    source, result = scan.write(tmp_path / "scan.h5"), tmp_path / "online.h5"
    assert "ERROR" not in gadgetron_client(gadgetron, source, result, "-C", chain)
    stored = read_stored_result(result)
    assert set(stored.series) == {1, 20, 400, 430} and not stored.known_faults()
    assert_same_images(stored.series, scan.offline(maps=maps).series)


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
    # Gadgetron closes with lines unread. That resets the connection, which may lose its last text.
    for _ in range(10):
        with pytest.raises(ExactGrappaError) as failure:
            send(gadgetron, Raw(scan.xml, scan.lines * 1000), chain=chain, repetition_time=0.002)
        if "connection to the server was lost" not in str(failure.value):
            break
    assert "calibrate: setting kernel cannot be '2x2x2'" in str(failure.value)


def test_send_shows_warnings_and_notices_ignored_settings(gadgetron, connecting):
    scan, chain = simulated(noise_lines=0), connecting("exact_grappa")
    assert any("no noise measurement" in note for note in send(gadgetron, scan, chain=chain).notes)
    with pytest.raises(ExactGrappaError, match="ignored the settings"):
        send(gadgetron, scan, chain=chain, settings={"combine": "sos"})


def test_gadgets_exit_when_gadgetron_dies(running):
    (process, address), scan = running, simulated(repetitions=2)

    def gadgets():
        children = psutil.Process(process.pid).children(recursive=True)
        return [child for child in children if "exact_grappa" in child.cmdline()]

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
