"""The slices of a multiband volume across a Gadgetron boundary."""

from exact_grappa.calibration.context import Context
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts.gadgetron.carrier import Unpacker
from exact_grappa.mrd.header import parse_header
from tests.hosts.gadgetron.test_carrier import ROOMY, assert_identical, carried
from tests.support.multiband import Stack


def test_the_slices_of_a_group_still_share_their_lines():
    stack = Stack()
    scan = stack.scan()
    sent = list(calibrate(scan.acquisitions(), Context(parse_header(scan.xml()))))
    received = list(Unpacker(carried(sent), ROOMY))
    assert_identical(tuple(received), tuple(sent))
    assert len({volume.samples for volume in received}) == len(stack.groups)
    assert all(volume.model in volume.samples.models for volume in received)
