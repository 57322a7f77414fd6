"""This package's gadgets, and the one way in which every host runs them.

A name in a chain that a client sends is only ever looked up in `GADGETS`. So such a chain cannot
make the server import or run anything else.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.settings import check_properties, parse_settings
from exact_grappa.common.threads import working
from exact_grappa.gadgets.console import console, volumes_only
from exact_grappa.gadgets.gfactor import gfactor
from exact_grappa.gadgets.message import CalibratedVolume
from exact_grappa.gadgets.reconstruct import reconstruct
from exact_grappa.gadgets.snr import snr
from exact_grappa.mrd.images import PREFIX, SERIES

# The kinds of message between gadgets, in the words that errors and the log use for them.
ACQUISITIONS = "acquisitions"
CALIBRATED = "calibrated volumes"
IMAGES = "images"

_CARRIER_MARK = PREFIX + "Carrier"
"""The attribute of the images in which calibrated volumes travel; see `gadgetron/carrier.py`."""


@dataclass(frozen=True)
class Gadget:
    """A gadget, and where in a chain it can stand.

    Attributes:
        run: Turns one scan's stream of messages into another.
        takes: The kind of message that it reads: `ACQUISITIONS`, `CALIBRATED` or `IMAGES`.
        gives: The kind of message that it yields.
    """

    run: Callable[[Iterable[Any], Context], Iterator[Any]]
    takes: str
    gives: str


def _calibrate(messages: Iterable[object], context: Context) -> Iterator[CalibratedVolume]:
    """Run `calibrate`. It needs most of the package, which other gadgets' processes can skip."""
    from exact_grappa.gadgets.calibrate import calibrate

    return calibrate(messages, context)


def _snr_of_volumes(images: Iterable[object], context: Context) -> Iterator[ismrmrd.Image]:
    """Run `snr`, but refuse the scaled slices of a `console` that was put before it."""
    return snr(volumes_only(images), context)


GADGETS = {
    "calibrate": Gadget(_calibrate, takes=ACQUISITIONS, gives=CALIBRATED),
    "reconstruct": Gadget(reconstruct, takes=CALIBRATED, gives=IMAGES),
    "gfactor": Gadget(gfactor, takes=CALIBRATED, gives=IMAGES),
    "snr": Gadget(_snr_of_volumes, takes=IMAGES, gives=IMAGES),
    "console": Gadget(console, takes=IMAGES, gives=IMAGES),
}


def run_gadget(
    name: str, messages: Iterable[Any], send: Callable[[Any], None], context: Context
) -> None:
    """Check a gadget's settings, and run it over one scan in this thread.

    Args:
        name: A key of `GADGETS`.
        messages: The gadget's input, of the kind that it takes.
        send: Is called with each output as soon as it is ready.
        context: The scan's surroundings, with this gadget's own settings as `properties`.
    """
    check_properties(name, context.properties)
    if GADGETS[name].takes == IMAGES:
        messages = _bypassing_other_series(messages, send)
    with working(parse_settings(context.properties).threads):
        for output in GADGETS[name].run(messages, context):
            send(output)
            del output  # A volume must not stay in memory while the next one is read.


def _bypassing_other_series(messages: Iterable[Any], send: Callable[[Any], None]) -> Iterator[Any]:
    """Send on at once the images that a user's gadget has added in series of its own.

    The output of `calibrate` is left for the gadget to refuse, since its chain is then wrong.
    """
    for message in messages:
        is_image = isinstance(message, ismrmrd.Image) and _CARRIER_MARK not in message.meta
        if is_image and message.image_series_index not in SERIES:
            send(message)
        else:
            yield message
