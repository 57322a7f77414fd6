"""`install-chains`."""

from xml.etree import ElementTree

import pytest

from exact_grappa.common.errors import UsageError
from exact_grappa.hosts.chain import packaged_chains
from exact_grappa.hosts.gadgetron.install import config_folder, install_chains, parse_connections
from exact_grappa.hosts.registry import GADGETS
from tests.support.running import cli


@pytest.fixture
def folder(tmp_path):
    (path := tmp_path / "share/gadgetron/config").mkdir(parents=True)
    return path


def test_the_command_copies_every_chain(tmp_path, folder):
    assert cli("install-chains", tmp_path).returncode == 0
    assert {path.stem: path.read_bytes() for path in folder.iterdir()} == {
        name: path.read_bytes() for name, path in packaged_chains().items()
    }


def test_an_edited_chain_is_replaced_only_by_force(folder):
    first, *_, last = install_chains(folder, {}, force=False)
    install_chains(folder, {}, force=False)
    first.unlink()
    last.write_text("edited")
    with pytest.raises(UsageError, match="--force"):
        install_chains(folder, {}, force=False)
    assert last.read_text() == "edited" and not first.exists()
    install_chains(folder, {}, force=True)
    assert last.read_bytes() == packaged_chains()[last.stem].read_bytes()


def test_every_gadget_of_every_chain_can_be_connected(folder):
    addresses = parse_connections(f"{name}={name}.example:9100" for name in GADGETS)
    for path in install_chains(folder, addresses, force=False):
        started = ElementTree.parse(packaged_chains()[path.stem]).iter("execute")
        assert [element.attrib for element in ElementTree.parse(path).iter("connect")] == [
            {"address": f"{element.get('target')}.example", "port": "9100"} for element in started
        ]


@pytest.mark.parametrize("text", ["snr=host", "other=host:1", "snr=host:70000", 'snr=a"b:1'])
def test_a_bad_connection_is_refused(text):
    with pytest.raises(UsageError, match="GADGET=HOST:PORT"):
        parse_connections([text])


def test_the_home_is_found_or_asked_for(tmp_path, folder, monkeypatch):
    (tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.delenv("GADGETRON_HOME", raising=False)
    with pytest.raises(UsageError, match="name its home"):
        config_folder(None)
    (tmp_path / "bin/gadgetron").touch(0o755)
    assert config_folder(None) == folder
    monkeypatch.setenv("GADGETRON_HOME", str(tmp_path / "bin"))
    with pytest.raises(UsageError, match="not a Gadgetron's home"):
        config_folder(None)
