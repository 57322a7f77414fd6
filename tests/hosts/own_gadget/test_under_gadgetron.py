"""The example of a user's own gadgets under a real Gadgetron, found on PATH with its client."""

from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.hosts.chain import read_chain
from exact_grappa.hosts.replay import replay_file
from tests.support.online import assert_same_images, gadgetron_client, real_gadgetron, simulated
from tests.support.own_gadgets import EXAMPLE_CHAIN


def test_the_example_gives_what_replay_gives(tmp_path, monkeypatch):
    source = simulated(repetitions=2, oversampling=2).write(tmp_path / "scan.h5")
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLE_CHAIN.parent), prepend=":")
    with real_gadgetron(tmp_path) as (_, address):
        printed = gadgetron_client(address, source, tmp_path / "online.h5", "-C", EXAMPLE_CHAIN)
    assert "ERROR" not in printed
    replay_file(source, tmp_path / "replay.h5", read_chain(EXAMPLE_CHAIN), print)
    online, replayed = (read_stored_result(tmp_path / f).series for f in ("online.h5", "replay.h5"))
    assert online.keys() == {1, 20, 400, 500}
    assert_same_images(online, replayed)
