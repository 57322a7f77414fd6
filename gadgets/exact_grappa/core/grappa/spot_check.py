"""What the checks of a fitted model share. Each reconstructs a few planes, and compares powers."""

from exact_grappa.core.arrays import Complexes


def planes_to_check(planes: int, wanted: int) -> slice:
    """Return at least `wanted` evenly spaced x planes out of `planes`, or else all of them."""
    step = max(1, planes // wanted)
    return slice(step // 2, None, step)


def scale_to_unit_peak(values: Complexes, sample: Complexes | None = None) -> None:
    """Divide `values` in place by their peak, so that their squares stay within float32's range.

    Args:
        values: Samples in any units. If all are zero, they stay so.
        sample: A part of `values` in which to look for the peak, to save time.
    """
    peak = abs(values if sample is None else sample).max()
    if peak != 0:
        values *= 1 / peak
