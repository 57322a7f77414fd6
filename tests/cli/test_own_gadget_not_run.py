"""Commands that take only a chain's settings say that they leave out a user's own gadget."""

import pytest

from tests.support.commands import call, small_scan, written
from tests.support.own_gadgets import EXAMPLE_CHAIN


@pytest.mark.parametrize("command", [["inspect"], ["verify", "--replicas=10"]], ids=lambda c: c[0])
def test_a_gadget_that_is_not_run_is_named(tmp_path, command):
    done = call(*command, written(small_scan(), tmp_path / "scan.h5"), "--chain", EXAMPLE_CHAIN)
    assert "warning: the gadget 'site_gadgets.drop_channels' is not run here" in done.stderr
