"""The gadgets that a chain may name, and how a host runs one."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ..core.parallel import working
from ..core.settings import check_properties, parse_settings
from .calibrate import calibrate
from .context import Context
from .gfactor import gfactor
from .reconstruct import reconstruct
from .snr import snr


@dataclass(frozen=True)
class Gadget:
    """A gadget, and the kind of message that it takes and gives."""

    run: Callable[[Iterable[Any], Context], Iterator[Any]]
    takes: str
    gives: str


GADGETS = {
    "calibrate": Gadget(calibrate, "acquisitions", "calibrated volumes"),
    "reconstruct": Gadget(reconstruct, "calibrated volumes", "images"),
    "gfactor": Gadget(gfactor, "calibrated volumes", "images"),
    "snr": Gadget(snr, "images", "images"),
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
