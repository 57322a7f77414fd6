"""What is left to say when a scan has ended: what was set aside, what g cost, or why no image."""

from collections.abc import Iterator, Sequence

from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.assembly.collection.surface_coil import ALL_SURFACE_COIL
from exact_grappa.common.diagnostics import Diagnostic, note
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.foreground import LEAST_QUIET_RESPONSE, MeanResponse
from exact_grappa.mrd.flags import SURFACE_COIL_KIND


def set_aside_notes(collector: Collector) -> Iterator[Diagnostic]:
    """Count the lines and waveforms that were not used, if there are any."""
    if collector.set_aside:
        counts = (f"{count} {kind}" for kind, count in sorted(collector.set_aside.items()))
        yield note("set-aside", f"set aside as not image data: {', '.join(counts)}")


def low_response_notes(volumes: Sequence[MeanResponse]) -> Iterator[Diagnostic]:
    """Say so if the scan's volumes have paid for their g with much of their signal."""
    mean = MeanResponse.pooled(volumes) if volumes else 1
    if mean < LEAST_QUIET_RESPONSE:
        text = (
            f"the mean response in the object is {mean:.2f}: a point keeps only that share of its "
            "signal, and g is low at that price. To compare coils, run exact-grappa coil on a "
            "fully sampled scan"
        )
        yield note("low-response", text)


def noise_only_note(collector: Collector, keeps_noise: bool) -> Diagnostic:
    """Accept a scan without imaging lines if it is a noise measurement that the host can keep.

    Args:
        collector: What the scan held.
        keeps_noise: Whether the host outlives the scan, and keeps noise for later ones.

    Raises:
        ExactGrappaError: The scan is of no use.
    """
    hint = f". Noise aside, {ALL_SURFACE_COIL}" if collector.set_aside[SURFACE_COIL_KIND] else ""
    prescan = collector.noise.prescan()
    if prescan is None:
        raise ExactGrappaError(f"the scan has no imaging lines{hint}")
    if not keeps_noise:
        raise ExactGrappaError(
            f"the scan holds only noise; pass it with --noise to the scan that it belongs to{hint}"
        )
    fate = "is kept for later scans" if prescan.measurement_id else "has no ID"
    return note("noise-only", f"the scan holds only noise, which {fate}")
