"""Look for signs that an array's axes are not what `fit` takes them for.

An array does not name its axes, and a wrong order gives a wrong image without any error. But along
an axis of centred k-space the energy has a sharp peak in the middle, while along the coils it is
roughly level. And a readout has no gaps. `arrangement` uses these signs before anything is fitted.

The thresholds are rules of thumb. Each trades a missed mistake against a false alarm on valid data.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.api.array_axes import ArrayAxes
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.limits import MAX_COILS
from exact_grappa.core.arrays import Bools, Reals, centred
from exact_grappa.core.kspace.array_signs import (
    PEAK_RATIO,
    SHORTEST_AXIS,
    find_signs,
    has_gaps,
    relative_energy,
)

_CENTRAL_WIDTH = 16
"""The energy along one axis is summed over this many central positions of each other axis. They
hold most of the signal, and reading no more keeps the checks quick on a large array."""

_LONG_AXIS = 16
"""From this size on, where an axis has its peak is evidence. A few coils may have one by chance."""

_CENTRAL_ENERGY_SHARE = 0.8
"""The least share of its energy that an axis of k-space has in its central quarter."""

_PARTITION_PEAK_RATIO = 2
"""The least ratio of energy between the central partition of a 3D scan and the median one. It is
low, so that only a level stack of 2D slices falls below it."""


def check_coil_axis(kspace: NDArray[Any], layout: ArrayAxes) -> None:
    """Refuse the caller's array if its coils are clearly not at the layout's `coil_axis`.

    The error names the axis that is more likely to hold them. A real array whose last axis seems to
    hold the two parts of complex numbers is refused too.
    """
    shape, stated_axis = kspace.shape, layout.coil_axis
    last_axis = kspace.ndim - 1
    if kspace.dtype.kind != "c" and shape[last_axis] == 2:
        raise ExactGrappaError(
            f"kspace is real, and axis {last_axis} has two values; if they are the real and "
            "imaginary parts, pass kspace[..., 0] + 1j * kspace[..., 1]"
        )
    energies = [_energy_along(kspace, axis) for axis in range(kspace.ndim)]
    other_axis = _other_coil_axis(energies, stated_axis)
    if other_axis is None:
        return
    too_many_coils = shape[stated_axis] > MAX_COILS
    stated_axis_is_kspace = shape[stated_axis] >= _LONG_AXIS and _is_kspace(energies[stated_axis])
    coils_are_last = other_axis == last_axis and _last_axis_is_no_readout(
        kspace, energies, stated_axis
    )
    if too_many_coils or stated_axis_is_kspace or coils_are_last:
        raise ExactGrappaError(
            f"kspace has shape {shape}, and is taken as {layout}, but axis {stated_axis} does not "
            f"look like coils; if they are along axis {other_axis}, pass "
            f"coil_axis={-1 if other_axis == last_axis else other_axis}"
        )


def kspace_doubts(kspace: NDArray[Any], layout: ArrayAxes) -> Iterator[Diagnostic]:
    """Yield a warning for each way in which the caller's array is unlike centred k-space."""

    def listed(names: str) -> str:
        return " and ".join(str(layout.axes.index(name)) for name in names)

    signs = find_signs(layout.to_core(kspace))
    is_stack = _looks_like_2d_slices(kspace, layout) and "z" not in signs.unshifted
    if signs.unshifted:
        yield warning(
            "axis-order-doubtful",
            f"kspace is strongest at the ends of axis {listed(signs.unshifted)}; its centre must "
            "be at size // 2, where np.fft.fftshift puts it",
        )
    if is_stack:
        yield warning(
            "axis-order-doubtful",
            f"kspace is taken as {layout}, but has no peak at the centre of axis {listed('z')}; "
            "if it holds several slices, fit each on its own",
        )
    elif signs.transformed:
        yield warning("array-not-kspace", f"kspace {signs.describe_transformed(listed)}")


def is_phase_encoded_twice(present: Bools) -> bool:
    """Say whether a (1, y, x) mask has gaps along both axes, so that neither is a readout."""
    return len(present) == 1 and has_gaps(present) and has_gaps(present[0].T)


def _energy_along(kspace: NDArray[Any], axis: int) -> Reals:
    """Return the relative energy at each position of one axis, near the middle of the others."""
    central = [
        slice(max(0, (size - _CENTRAL_WIDTH) // 2), (size + _CENTRAL_WIDTH) // 2)
        for size in kspace.shape
    ]
    central[axis] = slice(None)
    return relative_energy(np.moveaxis(kspace[tuple(central)], axis, -1).astype(complex))


def _is_kspace(energy: Reals) -> bool:
    """Say whether the energy along an axis has the sharp central peak of k-space."""
    size = len(energy)
    if size < SHORTEST_AXIS or not energy.any():
        return False
    central_quarter = abs(centred(size)) <= size / 8
    is_concentrated = energy[central_quarter].sum() > _CENTRAL_ENERGY_SHARE * energy.sum()
    is_peaked = energy.max() > PEAK_RATIO * np.median(energy[energy > 0])
    return bool(is_concentrated and is_peaked)


def _other_coil_axis(energies: list[Reals], stated_axis: int) -> int | None:
    """Return another axis that could hold the coils. The last axis is the likeliest."""
    last_axis = len(energies) - 1
    for axis in (last_axis, *range(last_axis)):
        energy = energies[axis]
        if axis != stated_axis and 1 < len(energy) <= MAX_COILS and not _is_kspace(energy):
            return axis
    return None


def _last_axis_is_no_readout(kspace: NDArray[Any], energies: list[Reals], stated_axis: int) -> bool:
    """Say whether the last axis is too short for a readout, or is level behind two k-space axes."""
    *_, third_last, second_last, last = energies
    # A readout is seldom under a quarter as long as both the phase-encoded axis and the coils. The
    # margin exempts small arrays, whose proportions say little.
    is_short = min(len(energies[stated_axis]), len(second_last)) >= 4 * len(last) + 16
    is_level = last.max() < PEAK_RATIO * np.median(last)
    follows_kspace = is_level and _is_kspace(third_last) and _is_kspace(second_last)
    if is_short or not follows_kspace:
        return is_short
    # A readout in hybrid space is level too, and `kspace_doubts` names that.
    coils_first = np.moveaxis(kspace, stated_axis, 0)
    if kspace.ndim == 3:
        coils_first = coils_first[:, None]
    return len(last) < _LONG_AXIS or "x" not in find_signs(coils_first).transformed


def _looks_like_2d_slices(kspace: NDArray[Any], layout: ArrayAxes) -> bool:
    """Say whether y and x look like k-space, while z has no peak in its central quarter."""
    if "z" not in layout.axes:
        return False
    along_z, along_y, along_x = (_energy_along(kspace, layout.axes.index(name)) for name in "zyx")
    nonzero = along_z[along_z > 0]
    if len(nonzero) <= 2 or not (_is_kspace(along_y) and _is_kspace(along_x)):
        return False
    peak_offset = centred(len(along_z))[along_z.argmax()]
    peak_is_central = abs(peak_offset) <= max(1, len(along_z) / 8)
    peak_stands_out = along_z.max() > _PARTITION_PEAK_RATIO * np.median(nonzero)
    return not (peak_is_central and peak_stands_out)
