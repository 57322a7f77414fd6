"""A real Gadgetron, found on PATH. Without one, the tests that ask for it are skipped."""

from contextlib import ExitStack

import pytest

from exact_grappa.hosts.chain import find_chain
from exact_grappa.hosts.gadgetron.gadgets import GadgetService
from exact_grappa.hosts.gadgetron.install import config_folder, install_chains, with_connections
from exact_grappa.hosts.registry import GADGETS
from tests.support.online import listening, real_gadgetron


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

        def chain(name, *changes):
            xml = with_connections(find_chain(name).read_text(), addresses)
            for old, new in changes:
                assert old in xml
                xml = xml.replace(old, new, 1)
            (path := home / "connecting.xml").write_text(xml)
            return str(path)

        yield chain
