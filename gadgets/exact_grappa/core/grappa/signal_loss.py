"""Check whether a linear coil combination loses signal, and whether wrapping explains the loss.

Calibration compares a few planes of its first volume with their root sum of squares. The two differ
where the coil images do not fit one smooth sensitivity, and that has several causes:

- The object wraps around the field of view, so a voxel holds two tissues that the coils see
  differently. The coil images are right, and `combine=sos` keeps their signal.
- GRAPPA leaves aliasing and amplifies noise. Some of that is normal at a high acceleration.
- The samples were misread. The coil images are wrong, and `combine=sos` would only hide that.

The thresholds were chosen on a real brain and on real phantoms with 4 to 32 coils: as they were
measured, undersampled up to sixfold, folded by 20 to 50 %, and misread on purpose.
"""

from dataclasses import dataclass

import numpy as np
import scipy.special
from numpy.lib.stride_tricks import sliding_window_view

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.core.arrays import Bools, Complexes, Reals, real_dot, safe_divide
from exact_grappa.core.coils.slab import coil_images
from exact_grappa.core.grappa.filler import filler_for
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.spot_check import planes_to_check, scale_to_unit_peak
from exact_grappa.core.kspace.lines import Lines

_LEAST_KEPT_SHARE = 0.8
"""A voxel loses signal if it keeps under this share of its root sum of squares. In the tests, a
real brain that does not wrap keeps over 0.85 in 99 % of the object."""
_CHECKED_PLANES_2D, _CHECKED_PLANES_3D = 24, 6
"""The x planes that are reconstructed. A plane of a 3D scan has far more voxels, and costs more."""
_OBJECT_POWER = 0.01
"""Voxels above this share of the 99th percentile of the power count as the object."""
_NOISE_SPREAD = 6
"""The noise power varies across the coil images, up to about this times its first quartile."""
_NOISE_TAIL = 1e-5
"""The chance that noise alone exceeds the ceiling. It is far below the share that is warned of."""

_HARMLESS_SHARE = 0.004
"""The share of the object that may lose signal for any reason: a few voxels at its edge."""
_HIGH_ACCELERATION = 2.5
"""Right scans lost signal in 1 % of the object only above this effective acceleration."""
_UNEXPLAINED_SHARE, _UNEXPLAINED_SHARE_IF_HIGH = 0.01, 0.1
"""The share that may lose signal without wrapping, at a low and at a high acceleration. At R = 6,
aliasing and noise alone gave up to 2.2 %, and 7.6 % with no regularization."""
_BRIGHT_EDGE = 0.15
"""The power at both ends of a row that wraps, over the 99th percentile. Where signal was lost to
wrapping its median was 0.2 or more. Aliasing gave under 0.01, and misread scans up to 0.13."""
_MOST_ENERGY_RISE = 8
"""The most that the lines' energy may rise on the way out from the echo. From line to line it rose
up to 3.4 times in right scans, and at least 37 times with a switched gain or uncentred k-space."""
_GHOST_LIKENESS = 0.93
"""Separates wrapping, up to 0.89, from a ghost of alternating lines, from 0.95. See `_is_ghost`."""

_PHASE_AXES = {"y": 1, "z": 2}
"""The place of each phase-encoding axis in an (x, y, z) image."""


@dataclass(frozen=True, eq=False)
class _CheckedPlanes:
    """The planes that were reconstructed, and where they lose signal.

    Attributes:
        planes: Their place along x.
        images: The coil images, (x, y, z, coil), in arbitrary units.
        power: The sum of their squares, (x, y, z).
        loses_signal: (x, y, z): the object's voxels that keep under `_LEAST_KEPT_SHARE`.
        share: The share of the object's voxels that lose signal.
    """

    planes: slice
    images: Complexes
    power: Reals
    loses_signal: Bools
    share: float


def _noise_ceiling(rejected: Reals, coils: int) -> float:
    """Return the level that noise alone hardly reaches in the power that a combination rejects."""
    # That power has a gamma distribution, whose tail is long if there are few coils.
    shape = max(1, coils - 1)
    tail = scipy.special.gammainccinv(shape, _NOISE_TAIL) / scipy.special.gammaincinv(shape, 0.25)
    return max(_NOISE_SPREAD, tail) * float(np.percentile(rejected, 25))


def _checked_planes(model: Model, lines: Lines) -> _CheckedPlanes:
    """Reconstruct a few planes, and judge those of their voxels that stand clear of the noise."""
    grid = model.grid
    wanted = _CHECKED_PLANES_3D if grid.z.size > 1 else _CHECKED_PLANES_2D
    planes = planes_to_check(grid.planes, wanted)
    spectra = filler_for(grid, model.links).spectra(lines, planes)
    scale_to_unit_peak(spectra, sample=spectra[:, :, 0])
    images = coil_images(spectra, grid)
    combined_power = abs(model.combination.slab(grid, planes).combine_images(images)) ** 2
    total_power = real_dot(images, images)
    # The combination rejects noise too, and that is no loss.
    noise = _noise_ceiling(abs(total_power - combined_power), model.coils)
    threshold = np.maximum(_OBJECT_POWER * np.percentile(total_power, 99), 2 * noise)
    in_object = total_power > threshold
    loses_signal = in_object & (combined_power < _LEAST_KEPT_SHARE**2 * (total_power - noise))
    share = float(loses_signal.sum() / max(1, in_object.sum()))
    return _CheckedPlanes(planes, images, total_power, loses_signal, share)


def _crosses_the_edge(checked: _CheckedPlanes, axis: int) -> bool:
    """Say whether most losing voxels lie in rows along `axis` that are bright at both ends."""
    power = checked.power
    dimmer_end = power.take([0, -1], axis).min(axis, keepdims=True)
    at_losses = np.broadcast_to(dimmer_end, power.shape)[checked.loses_signal]
    return bool(np.median(at_losses) > _BRIGHT_EDGE * np.percentile(power, 99))


def _energy_falls_outwards(lines: Lines, planes: slice) -> bool:
    """Say whether the lines grow weaker away from the strongest one, along both phase axes."""
    energy = (abs(lines.slab(planes).astype(complex)) ** 2).sum(axis=(0, 2))
    for positions in lines.positions.T:
        strongest = np.zeros(positions.max() + 1)
        np.maximum.at(strongest, positions, energy)
        # An object with straight edges has single lines near zero, which must not count.
        padded = np.pad(strongest[strongest > 0], 1)
        profile = sliding_window_view(padded, 3).max(axis=1)
        echo = profile.argmax()
        for outwards in (profile[echo:], profile[echo::-1]):
            if (outwards > _MOST_ENERGY_RISE * np.minimum.accumulate(outwards)).any():
                return False
    return True


def _is_ghost(model: Model, checked: _CheckedPlanes, axis: int) -> bool:
    """Say whether the lost signal is a copy of the signal half a field of view away.

    The likeness is the squared cosine between the two, outside the voxel's own sensitivity.
    """
    if model.coils <= 2:  # Only one direction is left, so any two signals would be alike.
        return False
    losing, images = checked.loses_signal, checked.images
    kept = model.combination.slab(model.grid, checked.planes).vectors()[losing].conj()
    kept = safe_divide(kept, np.linalg.norm(kept, axis=1, keepdims=True))

    def rejected_direction(signals: Complexes) -> Complexes:
        rejected = signals - kept * (kept.conj() * signals).sum(axis=1, keepdims=True)
        return safe_divide(rejected, np.linalg.norm(rejected, axis=1, keepdims=True))

    half = (model.grid.y if axis == _PHASE_AXES["y"] else model.grid.z).padded // 2
    here = rejected_direction(images[losing])
    opposite = rejected_direction(np.roll(images, half, axis)[losing])
    return bool(np.median(abs((here.conj() * opposite).sum(axis=1)) ** 2) > _GHOST_LIKENESS)


def _wraps(model: Model, lines: Lines, checked: _CheckedPlanes) -> bool:
    """Say whether the loss looks like wrapping, and not like samples that were misread."""
    return any(
        checked.power.shape[axis] > 1
        and _crosses_the_edge(checked, axis)
        and not _is_ghost(model, checked, axis)
        for axis in _PHASE_AXES.values()
    ) and _energy_falls_outwards(lines, checked.planes)


def signal_loss_warnings(model: Model, lines: Lines) -> tuple[Diagnostic, ...]:
    """Return a warning if the combination loses more signal than a right scan does, or else none.

    Args:
        model: A model with a linear combination.
        lines: A volume's acquired lines, after the model's compression.
    """
    checked = _checked_planes(model, lines)
    if checked.share <= _HARMLESS_SHARE:
        return ()
    # The text gives a bound and not the share, so that the slices of a scan give one warning.
    loss = (
        f"of the object keeps under {_LEAST_KEPT_SHARE:.0%} of its root sum of squares in the coil "
        "combination"
    )
    if _wraps(model, lines, checked):
        text = (
            f"over {_HARMLESS_SHARE:.1%} {loss}, in rows where the object crosses the edge of the "
            "field of view; where it wraps, combine=sos keeps the signal of both tissues"
        )
        return (warning("combination-loses-signal", text),)
    is_high = model.acceleration > _HIGH_ACCELERATION
    allowed = _UNEXPLAINED_SHARE_IF_HIGH if is_high else _UNEXPLAINED_SHARE
    if checked.share <= allowed:
        return ()
    text = (
        f"over {allowed:.0%} {loss}, so the coil images do not fit smooth sensitivities. The cause "
        "was not found; look at the image for artefacts before you use it or its maps"
    )
    return (warning("coil-images-inconsistent", text),)
