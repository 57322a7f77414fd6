"""Take the volumes that a coil is judged by from a scan, along the usual path of a scan."""

from collections.abc import Iterable
from dataclasses import replace

from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.diagnostics import note
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import Settings

_REMEDY = (
    "Repeat it without acceleration. For this scan's own g, use `exact-grappa replay`; for the "
    "GRAPPA g of other patterns, `exact-grappa plan`"
)


def check_settings(settings: Settings) -> None:
    """Refuse the settings under which the figures would not be those of the coil."""
    if settings.undersample:
        raise UsageError("coil drops the lines itself; name the patterns with --patterns")
    if settings.virtual_coils or settings.combine == "sos" or settings.has_line_weights:
        raise UsageError(
            "coil judges the physical channels in a plain reconstruction; leave out virtual_coils, "
            "combine=sos, filter and partial_fourier=homodyne"
        )


def first_volumes(messages: Iterable[object], context: Context) -> list[ChosenVolume]:
    """Read a scan, and return the slices of its first repetition, contrast, phase and set.

    Raises:
        ExactGrappaError: One of them is not fully sampled, or there are none.
    """
    # `acs` is for the patterns. The path drops no lines, and would warn that it has no effect.
    properties = {name: value for name, value in context.properties.items() if name != "acs"}
    path = ScanPath(replace(context, properties=properties))
    if multiband_factor(context.header, path.settings) > 1:
        raise ExactGrappaError(
            f"coil needs a fully sampled scan, and this one has simultaneous slices. {_REMEDY}"
        )
    kept: list[ChosenVolume] = []
    for chosen in _chosen_volumes(path, messages):
        key, sampling = chosen.volume.key, chosen.volume.sampling
        first_key = kept[0].volume.key if kept else key
        is_new_slice = all(key.slice != other.volume.key.slice for other in kept)
        if not is_new_slice or key._replace(slice=first_key.slice) != first_key:
            text = "the scan has several volumes of a slice; only the first is used"
            context.diagnostics.add(note("first-volume-only", text))
        elif sampling.missing.any():
            raise ExactGrappaError(
                f"coil needs a fully sampled scan, and this one has {sampling.mask.sum()} of its "
                f"{sampling.support.sum()} lines. {_REMEDY}"
            )
        else:
            kept.append(chosen)
    if not kept:
        raise ExactGrappaError("the scan has no imaging lines; coil needs a fully sampled image")
    return kept


def _chosen_volumes(path: ScanPath, messages: Iterable[object]) -> Iterable[ChosenVolume]:
    try:
        yield from path.chosen_volumes(messages)
    except ExactGrappaError as error:
        if "is undersampled" not in str(error):
            raise
        # The path's own remedy, to acquire calibration lines, would not help here.
        raise ExactGrappaError(
            "coil needs a fully sampled scan, and this one is undersampled; repeat it without "
            "acceleration"
        ) from error
