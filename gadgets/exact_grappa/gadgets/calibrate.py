"""The `calibrate` gadget: it buffers k-space, and fits the weights and the coil combination.

The work is done along the path of `calibration/scan_path.py`. This gadget turns each fitted volume
into the message that `reconstruct` and `gfactor` both take.
"""

from collections.abc import Iterable, Iterator

from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import FittedVolume, ScanPath
from exact_grappa.calibration.template import template_of
from exact_grappa.gadgets.message import CalibratedVolume

_WARNINGS_REPEATED = 64
"""The first warnings of a scan are repeated on all its later images. Further ones go with a single
volume, or a long series with a warning for each volume would be mostly text."""


def _with_the_last_held_back(path: ScanPath, messages: Iterable[object]) -> Iterator[FittedVolume]:
    """Yield the fitted volumes, the last of them only when the whole scan has been dealt with.

    Under Gadgetron, warnings reach the client only on images. This way the last image has them all.
    """
    held: list[FittedVolume] = []
    for fitted in path.fitted_volumes(messages):
        held.append(fitted)
        del fitted  # A volume must not stay in memory while the next one is read.
        if not path.has_ended or len(held) > 1:
            yield held.pop(0)
    yield from held


def calibrate(messages: Iterable[object], context: Context) -> Iterator[CalibratedVolume]:
    """Turn the acquisitions of a scan into volumes with their models."""
    path, warnings = ScanPath(context), context.diagnostics.warnings
    volumes_sent = warnings_sent = 0

    def message(fitted: FittedVolume) -> CalibratedVolume:
        nonlocal volumes_sent, warnings_sent
        carried = warnings[:_WARNINGS_REPEATED] + warnings[max(_WARNINGS_REPEATED, warnings_sent) :]
        volumes_sent, warnings_sent = volumes_sent + 1, len(warnings)
        template = template_of(fitted, path.settings, volumes_sent, carried)
        return CalibratedVolume(fitted.fit.model, fitted.samples, template, context.properties)

    return map(message, _with_the_last_held_back(path, messages))
