"""`kernel=auto`: choose the sources of each target line, within the window of `auto_window`.

A target is a line that GRAPPA writes, and its sources are the acquired lines that it is filled
from. Unlike a fixed kernel, `auto` adapts to each target. It keeps only the nearest sources where
there are many, reaches beyond the window where there are none, and drops the sources whose weights
the ACS cannot determine. Targets with the same sources form a neighbourhood, and share one solve.
"""

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints
from exact_grappa.core.grappa.fitting.auto_window import (
    FEW_SOURCES,
    MANY_NEIGHBOURHOODS,
    REACH,
    UNKNOWNS_BUDGET,
    choose_collapsed_window,
    choose_window,
)
from exact_grappa.core.grappa.fitting.neighbourhoods import (
    KernelLayout,
    Neighbourhood,
    describe_acs,
    group_by_sources,
    lines_to_write,
    present_sources,
    source_offsets,
)
from exact_grappa.core.grappa.fitting.outer_gaps import are_outer_gaps
from exact_grappa.core.kspace.sampling import Sampling, convex_hull, neighbours_in, window_offsets

_SOURCES_BEYOND_BUDGET = 8
"""A line may have this many sources however many coils there are. They fill a 3 x 3 window."""
_WIDENED_SOURCES = 2
"""The sources of a line whose window is empty. More would give too many neighbourhoods."""
_FAR_GAP = 4
"""A line this far from every acquired line gets a warning. A lattice needs R = 8 to have one."""
_HARMLESS_SHARE = 0.01
"""So small a share of the matrix may be filled by kernels that the ACS determines poorly."""


def auto_layout(
    sampling: Sampling, acs: Bools, planes: int, coils: int, collapsed: bool
) -> KernelLayout:
    """Choose the window, and each target's sources.

    Args:
        sampling: The acquired lines, and the lines that the scan covers.
        acs: The (z, y) mask of the calibration lines, in their bounding box.
        planes: The number of points along the readout.
        coils: The number of independent channels.
        collapsed: Whether the lines hold several simultaneous slices.
    """
    if collapsed:
        window = choose_collapsed_window(sampling.mask, acs, planes, coils)
    else:
        window = choose_window(sampling, acs, planes, coils)
    half_z, half_y = window.half
    offsets = _occurring_in(acs, source_offsets(half_z, half_y, collapsed))
    targets = np.argwhere(lines_to_write(sampling, collapsed))
    unknowns_per_source = window.taps * coils

    most_sources = max(_SOURCES_BEYOND_BUDGET, UNKNOWNS_BUDGET // unknowns_per_source)
    present = _nearest(present_sources(sampling.mask, targets, offsets), most_sources)
    has_source = present.any(axis=1)
    neighbourhoods = group_by_sources(targets[has_source], present[has_source], offsets)
    if len(neighbourhoods) > MANY_NEIGHBOURHOODS:
        fewer = _nearest(present[has_source], FEW_SOURCES)
        neighbourhoods = group_by_sources(targets[has_source], fewer, offsets)

    warnings: list[Diagnostic] = []
    uncovered = None
    if not has_source.all():
        widened, warnings, uncovered = _widened(sampling.mask, targets[~has_source], acs)
        neighbourhoods += widened

    placements_per_source = unknowns_per_source / planes
    determined = [
        Neighbourhood(_determined_sources(group.offsets, acs, placements_per_source), group.targets)
        for group in neighbourhoods
    ]
    return KernelLayout(window.kernel_size, _merged(determined), tuple(warnings), uncovered)


def _occurring_in(acs: Bools, offsets: Ints) -> Ints:
    """Return the offsets that separate at least one pair of ACS lines."""
    return offsets[neighbours_in(acs, np.argwhere(acs), offsets).any(axis=0)]


def _nearest(present: Bools, count: int) -> Bools:
    """Keep each target's first `count` sources in (target, offset), which are the nearest."""
    return present & (np.cumsum(present, axis=1, dtype=np.uint8) <= count)


def _determined_sources(offsets: Ints, acs: Bools, placements_per_source: float) -> Ints:
    """Keep the nearest sources that fit in the ACS together, and that it can determine.

    The first few sources need only one placement. With any more, the fit must have as many
    equations as unknowns, which takes `placements_per_source` for each source.
    """
    acs_lines = np.argwhere(acs)
    source_in_acs = neighbours_in(acs, acs_lines, offsets)
    is_placement = np.ones(len(acs_lines), bool)
    kept: list[int] = []
    for source in range(len(offsets)):
        remaining = is_placement & source_in_acs[:, source]
        needed = placements_per_source * (len(kept) + 1) if len(kept) >= FEW_SOURCES else 1
        if remaining.sum() >= max(1, needed):
            is_placement = remaining
            kept.append(source)
    return offsets[kept]


def _merged(neighbourhoods: list[Neighbourhood]) -> list[Neighbourhood]:
    """Join the neighbourhoods that have been left with the same sources."""
    by_offsets: dict[bytes, list[Neighbourhood]] = {}
    for neighbourhood in neighbourhoods:
        by_offsets.setdefault(neighbourhood.offsets.tobytes(), []).append(neighbourhood)
    return [
        Neighbourhood(members[0].offsets, np.concatenate([member.targets for member in members]))
        for members in by_offsets.values()
    ]


def _widened(
    mask: Bools, targets: Ints, acs: Bools
) -> tuple[list[Neighbourhood], list[Diagnostic], Ints | None]:
    """Give targets whose window is empty their nearest sources beyond it.

    Returns:
        Their neighbourhoods, warnings, and any targets that leave the support. If some are out of
        every kernel's reach, all that stay zero leave it.
    """
    offsets = _occurring_in(acs, window_offsets(REACH, REACH))
    present = present_sources(mask, targets, offsets)
    in_reach = present.any(axis=1)
    reach = int(abs(offsets).max(initial=0))
    if not in_reach.all() and not are_outer_gaps(mask, targets[~in_reach], reach):
        raise _gap_error(mask, targets[~in_reach], acs)

    distance = abs(offsets).max(axis=1)
    gap = distance[present.argmax(axis=1)]
    present &= distance <= gap[:, None]
    if len(targets) > _HARMLESS_SHARE * mask.size:
        # A source over a fifth of the ACS away leaves too few placements to be trusted.
        present &= (abs(offsets) <= np.maximum(1, np.array(acs.shape) // 5)).all(axis=1)
    present = _nearest(present, _WIDENED_SOURCES)
    has_source = present.any(axis=1)

    warnings, uncovered = [], None
    if not in_reach.all():
        uncovered = targets[~has_source]
        gap = gap[has_source]
    far_lines = np.count_nonzero(gap >= _FAR_GAP)
    if far_lines:
        text = f"{far_lines} lines are {_FAR_GAP} or more from any acquired line; expect artefacts"
        warnings.append(warning("lines-far-from-sources", text))
    if uncovered is not None:
        text = (
            f"{len(uncovered)} missing lines lie in gaps that no kernel reaches; they stay zero, "
            "which blurs the image, and they do not count in the acceleration or the g-factor"
        )
        warnings.append(warning("lines-out-of-reach", text))
    elif not has_source.all():
        text = (
            f"{(~has_source).sum()} missing lines stay zero: the calibration region, "
            f"{describe_acs(acs)}, is too small to fit a kernel that reaches them"
        )
        warnings.append(warning("lines-stay-zero", text))
    neighbourhoods = group_by_sources(targets[has_source], present[has_source], offsets)
    return neighbourhoods, warnings, uncovered


def _gap_error(mask: Bools, stranded: Ints, acs: Bools) -> ExactGrappaError:
    """Explain why some targets have no source: the ACS is too small, or the gap is too wide."""
    reachable = present_sources(mask, stranded, window_offsets(REACH, REACH)).any(axis=1)
    if reachable.all():
        return ExactGrappaError(
            f"the calibration region, {describe_acs(acs)}, is too small: no kernel that "
            f"reaches {len(stranded)} of the missing lines fits in it; acquire a larger region"
        )
    too_far = stranded[~reachable]
    z, y = too_far[0]
    text = (
        f"no kernel can bridge this undersampling: {len(too_far)} missing lines, the first at "
        f"y={y}, z={z}, are more than {REACH} from any acquired line"
    )
    if not convex_hull(mask)[tuple(too_far.T)].any():
        text += (
            ". They lie beyond the outermost acquired lines, as in a scan that was cut short. To "
            "reconstruct only the part that was covered, set support=ellipse"
        )
    return ExactGrappaError(text)
