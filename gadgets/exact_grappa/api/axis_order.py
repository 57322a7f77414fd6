"""Signs that an array's axes are not what `fit` takes them for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from exact_grappa.api.array_axes import ArrayAxes
from exact_grappa.common.limits import MAX_COILS
from exact_grappa.core.arrays import Bools, Reals, centred

_CENTRE = 16
_LEAST_AXIS = 8
_PEAK = 10
"""The least ratio of energy between the centre of k-space and a typical position."""
_MOST_GAPS = 0.05
"""The share of a readout that may be zero by chance, or because spikes were blanked."""


def _energy(kspace: NDArray[Any], axis: int) -> Reals:
    """Return the energy along one axis, near the middle of the others."""
    middle = [slice(max(0, (n - _CENTRE) // 2), (n + _CENTRE) // 2) for n in kspace.shape]
    middle[axis] = slice(None)
    values = np.moveaxis(kspace[tuple(middle)], axis, 0).astype(complex)
    values = abs(np.where(np.isfinite(values), values, 0)).reshape(len(values), -1)
    return ((values / (values.max() or 1)) ** 2).sum(axis=1)


def _is_central(energy: Reals) -> bool:
    return bool(abs(centred(len(energy))[energy.argmax()]) <= max(1, len(energy) / 8))


def _is_centred_kspace(energy: Reals) -> bool:
    if len(energy) < _LEAST_AXIS or not energy.any():
        return False
    middle = energy[abs(centred(len(energy))) <= len(energy) / 8].sum() > 0.8 * energy.sum()
    return bool(middle and energy.max() > _PEAK * np.median(energy[energy > 0]))


def misplaced_coils(kspace: NDArray[Any], layout: ArrayAxes) -> str:
    """Say why the coils are not at `coil_axis` of the caller's array, if they clearly are not."""
    shape, stated, last = kspace.shape, layout.coil_axis, kspace.ndim - 1
    if kspace.dtype.kind != "c" and shape[last] == 2:
        return (
            f"kspace is real, and axis {last} has two values; if they are the real and imaginary "
            "parts, pass kspace[..., 0] + 1j * kspace[..., 1]"
        )
    energies = [_energy(kspace, axis) for axis in range(kspace.ndim)]
    others = [
        axis
        for axis in (last, *range(last))
        if axis != stated
        and 1 < shape[axis] <= MAX_COILS
        and not _is_centred_kspace(energies[axis])
    ]
    if not others:
        return ""
    like_kspace = shape[stated] >= 2 * _LEAST_AXIS and _is_centred_kspace(energies[stated])
    short = min(shape[stated], shape[last - 1]) >= 4 * shape[last] + 16
    level = energies[last].max() < _PEAK * np.median(energies[last])
    no_readout = others[0] == last and (
        short or (level and all(map(_is_centred_kspace, energies[-3:-1])))
    )
    if not (shape[stated] > MAX_COILS or like_kspace or no_readout):
        return ""
    return (
        f"kspace has shape {shape}, and is taken as {layout}, but axis {stated} does not look "
        f"like coils; if they are along axis {others[0]}, pass "
        f"coil_axis={-1 if others[0] == last else others[0]}"
    )


def _has_gaps(present: Bools) -> bool:
    """Say whether samples are missing between others, along the last axis."""
    lines = present[present.any(axis=-1)]
    spans = lines.shape[1] - lines.argmax(axis=1) - lines[:, ::-1].argmax(axis=1)
    return bool(lines.sum() < (1 - _MOST_GAPS) * spans.sum())


def is_phase_encoded_twice(present: Bools) -> bool:
    """Say whether the (z, y, x) samples that exist are one plane, undersampled along both axes."""
    return len(present) == 1 and _has_gaps(present) and _has_gaps(present[0].T)


def gaps_in_the_readout(present: Bools, name: str, layout: ArrayAxes) -> str:
    """Say that the readout is undersampled, if it is, from the (z, y, x) samples that exist."""
    return f"the zeros in {name} run along {layout.readout_remedy()}" if _has_gaps(present) else ""


def doubts(kspace: NDArray[Any], layout: ArrayAxes) -> Iterator[str]:
    """Yield what makes the caller's array unlike centred k-space."""
    energies = {name: _energy(kspace, axis) for axis, name in enumerate(layout.axes)}
    coil = abs(layout.inward(kspace)[0])
    peak = np.unravel_index(coil.argmax(), coil.shape)
    ends = [
        str(layout.axes.index(name))
        for name, at, size in zip("zyx", peak, coil.shape, strict=True)
        if size >= 2 * _LEAST_AXIS and min(at, size - at) <= size // 16
    ]
    if (
        ends
        and 0 < coil[peak] < np.inf
        and coil[peak] > _PEAK * coil.mean(where=coil > 0, dtype=float)
    ):
        yield (
            f"kspace is strongest at the ends of axis {' and '.join(ends)}; its centre must be at "
            "size // 2, where np.fft.fftshift puts it"
        )
    z = energies.get("z", np.zeros(1))
    planes = all(_is_centred_kspace(energies[name]) for name in "yx")
    if planes and (z > 0).sum() > 2 and not (_is_central(z) and z.max() > 2 * np.median(z[z > 0])):
        yield (
            f"kspace is taken as {layout}, but has no peak at the centre of axis "
            f"{layout.axes.index('z')}; if it holds several slices, fit each on its own"
        )
