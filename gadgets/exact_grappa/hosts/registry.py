"""The gadgets that a chain may name, and how a host runs one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from exact_grappa.calibration.context import Context
from exact_grappa.common.settings import check_properties, parse_settings
from exact_grappa.common.threads import working
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.gadgets.console import console, volumes_only
from exact_grappa.gadgets.gfactor import gfactor
from exact_grappa.gadgets.reconstruct import reconstruct
from exact_grappa.gadgets.snr import snr


@dataclass(frozen=True)
class Gadget:
    """A gadget, and the kind of message that it takes and gives."""

    run: Callable[[Iterable[Any], Context], Iterator[Any]]
    takes: str
    gives: str


CALIBRATED = "calibrated volumes"
GADGETS = {
    "calibrate": Gadget(calibrate, "acquisitions", CALIBRATED),
    "reconstruct": Gadget(reconstruct, CALIBRATED, "images"),
    "gfactor": Gadget(gfactor, CALIBRATED, "images"),
    "snr": Gadget(lambda images, context: snr(volumes_only(images), context), "images", "images"),
    "console": Gadget(console, "images", "images"),
}


def run_gadget(
    name: str, messages: Iterable[Any], send: Callable[[Any], None], context: Context
) -> None:
    """Run a gadget over one scan."""
    check_properties(name, context.properties)
    with working(parse_settings(context.properties).threads):
        for output in GADGETS[name].run(messages, context):
            send(output)
            del output  # A volume must not stay in memory while the next one is read.
