"""Answer the question that Gadgetron's client asks before a scan that names a noise measurement.

The client wants to print that measurement's noise level. It asks on a connection of its own, by
sending an old-style chain with NoiseSummaryGadget, and aborts on any reply but the summary or a
close. So `serve` must answer, although it runs no such gadget.
"""

import struct

import ismrmrd
import numpy as np

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.mrd import wire
from exact_grappa.mrd.prescan import Prescan
from exact_grappa.mrd.safe_xml import clean_xml, parse_xml

_GADGET = "NoiseSummaryGadget"
"""The gadget in a chain that marks it as the question."""
_NAME_PREFIX = "GadgetronNoiseCovarianceMatrix_"
"""The client names a measurement by Gadgetron's file for it, which is this and then the ID."""
_SUMMARY_MESSAGE = 1019
"""The number of the kind of message that the client expects as the reply."""


def queried_measurement(message: object) -> str | None:
    """Return the measurement ID that a connection's first message asks about, if it asks."""
    if not (isinstance(message, wire.Control) and message.kind == wire.CONFIG_TEXT):
        return None
    try:
        root = parse_xml(clean_xml(message.body, "the chain"), "the chain")
    except ExactGrappaError:
        return None
    gadget = root.find(f".//gadget[classname='{_GADGET}']")
    if gadget is None:
        return None
    name = gadget.findtext("property[name='noise_file']/value", "")
    return name.strip().removeprefix(_NAME_PREFIX)


def noise_summary(prescan: Prescan | None) -> bytes:
    """Return the reply as bytes for the wire: the least, mean and largest noise of the channels.

    Args:
        prescan: The measurement that was asked about, or None if the server does not have it.
    """
    meta = ismrmrd.Meta(status="failed")
    if prescan:
        last = prescan.acquisitions[-1]
        lines = [line.data for line in prescan.acquisitions if line.data.shape == last.data.shape]
        power = [np.mean(abs(line) ** 2, axis=1) for line in lines]  # (line, coil)
        sigma = np.sqrt(np.mean(power, axis=0))
        meta.update(
            status="success",
            channels=len(sigma),
            noise_dwell_time_us=last.sample_time_us,
            min_sigma=sigma.min(),
            mean_sigma=sigma.mean(),
            max_sigma=sigma.max(),
        )
    text = meta.serialize().encode()
    return struct.pack("<HQ", _SUMMARY_MESSAGE, len(text)) + text
