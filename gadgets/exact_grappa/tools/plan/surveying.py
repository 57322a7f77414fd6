"""The first step of `plan`: read a scan's first volume, and make a `Survey` of it.

The volume takes the usual path of a scan, and is reconstructed once to find the object. It may be
accelerated, fully sampled, or hold nothing but calibration lines.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import ismrmrd
import numpy as np

from exact_grappa.assembly.multiband.factor import multiband_factor
from exact_grappa.assembly.volume import Volume
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import fit
from exact_grappa.calibration.fit.prepared_acs import Acs
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.core.foreground import inside_object
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.kspace.acs import AcsBlock, central_box
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.mrd import flags
from exact_grappa.tools.plan.survey import Survey

_MOST_HELD_LINES = 2**15
"""Bounds the calibration lines that are held in memory until it is known whether imaging lines
follow. It is far more than the ACS of one volume."""
_FEWEST_OBJECT_PLANES = 6
"""The object must cross this many x planes: three to fit the weights on, and three to hold out."""
_USUAL_ACS_SIDE = 24
"""Lines a side, for a fully sampled scan, which does not say what ACS a faster one would have. The
setting `acs` has the same default."""


def survey_scan(
    messages: Iterable[object], context: Context, acs_size: tuple[int, int] | None
) -> Survey:
    """Read a scan as far as its first volume, and return what a plan needs to know of it.

    Args:
        messages: The acquisitions of the scan.
        context: Its header and settings. The warnings of the fit are added to its diagnostics.
        acs_size: The (y, z) lines of a smaller ACS to plan for, or None for the scan's own.

    Raises:
        ExactGrappaError: No plan can be made from this scan, or with these settings.
    """
    chosen, settings = _first_volume(messages, context)
    volume = chosen.volume
    acs_lines = _planned_acs(chosen, acs_size)
    acs_corner, acs_in_matrix = _centre_in_matrix(acs_lines, volume.sampling.mask.shape)
    is_embedded = chosen.acs.kind in ("embedded", "centre")
    sampling, planned_support = _own_sampling_and_planned_support(chosen)

    kspace = replace(volume.kspace, sampling=sampling)
    settings = replace(settings, kernel=None)  # A given kernel is meant for the planned scans.
    fitted = fit(kspace, Acs((acs_lines,)), chosen.noise, settings, holds_acs=is_embedded)
    context.diagnostics.extend(fitted.warnings)
    lines = fitted.lines_for_model(kspace)
    inside, signal = _find_object(fitted.model, lines)

    return Survey(
        calibration=fitted.calibration,
        covariance=fitted.model.covariance,
        noise_source=chosen.noise.source,
        line_variance=float(np.median(sampling.variance[sampling.mask])),
        grid=volume.geometry.grid,
        line_spacing=_line_spacing(volume),
        support=planned_support,
        acs_corner=acs_corner,
        embedded_acs=acs_in_matrix if is_embedded else np.zeros_like(acs_in_matrix),
        lines=lines,
        inside=inside,
        signal=signal,
    )


def _first_volume(messages: Iterable[object], context: Context) -> tuple[ChosenVolume, Settings]:
    """Return the first volume and the scan's settings, unless they cannot be planned from."""
    if context.header.is_epi:
        raise ExactGrappaError(
            "plan does not take EPI, whose patterns also change its distortion and echo time; "
            "plan from a Cartesian scan with the same coils and field of view"
        )
    path = ScanPath(context)
    if multiband_factor(context.header, path.settings) > 1:
        raise ExactGrappaError(
            "plan does not take simultaneous multi-slice scans; plan from a single-band scan with "
            "the same coils and field of view"
        )
    if path.settings.combine == "sos":
        raise UsageError("with combine=sos, g depends on the image; plan with combine=walsh")
    if path.settings.has_line_weights:
        raise UsageError(
            "plan takes neither filter nor partial_fourier=homodyne, since it ranks patterns by "
            "their detail too; plan without them"
        )
    chosen = next(path.chosen_volumes(_with_imaging_lines(messages)), None)
    if chosen is None:
        raise ExactGrappaError("the scan has no volume to plan from")
    if chosen.volume.lines.coils == 1:
        raise ExactGrappaError("a single coil allows no acceleration")
    return chosen, path.settings


def _with_imaging_lines(messages: Iterable[object]) -> Iterator[object]:
    """Pass a scan on. If it has only calibration lines, flag them as imaging lines too."""
    stream = iter(messages)
    held: list[ismrmrd.Acquisition] = []
    not_kspace_flags = flags.NOISE | flags.NOT_IMAGE_DATA
    for message in stream:
        if not isinstance(message, ismrmrd.Acquisition) or message.flags & not_kspace_flags:
            yield message
            continue
        if not flags.is_calibration_only(message.flags) or len(held) >= _MOST_HELD_LINES:
            yield from chain(held, [message], stream)
            return
        held.append(message)
    for line in held:
        line.flags = (line.flags & ~flags.CALIBRATION_ONLY) | flags.CALIBRATION_AND_IMAGING
        yield line


def _planned_acs(chosen: ChosenVolume, acs_size: tuple[int, int] | None) -> Lines:
    """Return the calibration lines that the planned scans would have. `acs_size` is (y, z)."""
    lines = chosen.acs.lines
    extent = np.ptp(lines.positions, axis=0) + 1
    extent_z, extent_y = extent
    if acs_size is None:
        # Without flags, the ACS is the fully sampled centre, which may be most of the scan.
        fills_half_the_matrix = len(lines.positions) >= chosen.volume.sampling.mask.size / 2
        if chosen.acs.kind != "centre" or not fills_half_the_matrix:
            return lines
        wanted = np.clip(extent // 2, 1, _USUAL_ACS_SIDE)
    else:
        size_y, size_z = acs_size
        wanted = np.array([size_z if extent_z > 1 else 1, size_y])
    if (wanted > extent).any() or not wanted.all():
        wanted_z, wanted_y = wanted
        raise UsageError(
            f"--calibration is {wanted_y} x {wanted_z} lines, but must be from 1 x 1 to the "
            f"scan's {extent_y} x {extent_z}"
        )

    # The strongest signal marks the centre, since the lines may have counters of their own.
    centre = lines.positions[central_box(lines, 1)][0]
    first = lines.positions.min(axis=0)
    start = np.clip(centre - wanted // 2, first, first + extent - wanted)
    in_box = ((lines.positions >= start) & (lines.positions < start + wanted)).all(axis=1)
    return lines.subset(in_box)


def _centre_in_matrix(acs_lines: Lines, shape: tuple[int, ...]) -> tuple[Ints, Bools]:
    """Put the ACS at the centre of a (z, y) matrix. Return its box's corner there, and its mask."""
    block = AcsBlock.from_lines(acs_lines)
    box = np.array(block.mask.shape)
    if (box > shape).any():
        raise ExactGrappaError("the calibration region is larger than the image's matrix")
    corner = np.array(shape) // 2 - box // 2
    return corner, block.lines().moved(corner).mask(shape)


def _own_sampling_and_planned_support(chosen: ChosenVolume) -> tuple[Sampling, Bools]:
    """Return the sampling to reconstruct the volume with, and the lines that a plan must cover."""
    volume, acs = chosen.volume, chosen.acs
    sampling = volume.sampling
    if acs.kind == "separate" or len(volume.lines.positions) > len(acs.lines.positions):
        return sampling, sampling.support

    # The volume has only calibration lines, so nothing is to be filled.
    nothing_to_fill = replace(sampling, support=sampling.mask)
    if sampling.mask.mean() > 0.5:
        return nothing_to_fill, sampling.support
    # With so few lines, the encoding limits may be those of the ACS, and not those of an image.
    return nothing_to_fill, volume.geometry.resolved_lines()


def _find_object(model: Model, lines: Lines) -> tuple[Bools, float]:
    """Reconstruct the volume. Return the (z, y, x) mask of its object, and the RMS in there."""
    image = reconstruct_image(model, lines, magnitude=True)
    inside = inside_object(image, exact_maps(model).noise)
    if inside.any(axis=(0, 1)).sum() < _FEWEST_OBJECT_PLANES:
        raise ExactGrappaError("the object spans too few points along the readout to hold any out")
    return inside, float(np.sqrt(np.mean(image[inside].astype(float) ** 2)))


def _line_spacing(volume: Volume) -> tuple[float, float]:
    """Return the (z, y) distance between lines in k-space, in units of that along y."""
    grid = volume.geometry.grid
    fov_z, fov_y, _ = volume.geometry.fov
    encoded_fov_z = fov_z * grid.z.padded / grid.z.size
    encoded_fov_y = fov_y * grid.y.padded / grid.y.size
    is_2d = len(volume.sampling.mask) == 1
    if is_2d or encoded_fov_z == 0 or encoded_fov_y == 0:
        return 1, 1
    return encoded_fov_y / encoded_fov_z, 1
