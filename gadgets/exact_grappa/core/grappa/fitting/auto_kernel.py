"""`kernel=auto`: a window that surrounds the missing lines, grown while the ACS can determine it.

A kernel that has few places in the ACS learns the centre of this object's k-space, not the coils,
and its error is then worse than a line of zeros. So the ACS limits the window before anything else.
"""

from itertools import product

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.arrays import Bools, Ints, distinct_rows
from exact_grappa.core.grappa.fitting.neighbourhoods import (
    KernelLayout,
    Neighbourhood,
    acs_size,
    grouped,
    lines_to_write,
    present_sources,
    source_offsets,
)
from exact_grappa.core.kspace.sampling import Sampling, lookup, window_offsets

REACH = 7
"""No source is looked for further away."""
_FAR = 4
_SURROUNDED_SHARE = 0.8
_MOST_SOURCES = 8
_FEW_SOURCES = 4
_MANY_NEIGHBOURHOODS = 300
_WIDENED_SOURCES = 2
_HARMLESS_SHARE = 0.01
"""So few lines may have a kernel that the ACS determines poorly."""
_LEAST_TAPS, _MOST_TAPS = 3, 7
_COLLAPSED_TAPS, _COLLAPSED_UNKNOWNS = 5, 480
_MOST_HALF = 3
_UNKNOWNS = 288
"""A kernel grows only within this. With 32 coils the smallest window spends it already."""
_EQUATIONS_PER_UNKNOWN = 4
_PLACEMENTS_TO_GROW = 16


def _nearest(present: Bools, count: int) -> Bools:
    return present & (np.cumsum(present, axis=1, dtype=np.uint8) <= count)


def _surrounding_half(sampling: Sampling, targets: Ints, room: Ints) -> Ints:
    """Return the (z, y) half sizes of the smallest window that surrounds most of the targets."""
    halves = [range(min(1, most), most + 1) for most in room]
    shares: dict[tuple[int, int], float] = {}
    for half_z, half_y in sorted(product(*halves), key=lambda h: (2 * h[0] + 1) * (2 * h[1] + 1)):
        offsets = window_offsets(half_z, half_y)
        direction = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
        opposite = (direction @ direction.T < -0.5).astype(np.float32)
        present = lookup(sampling.mask, targets, offsets)
        surrounded = ((present.astype(np.float32) @ opposite > 0) & present).any(axis=1)
        # At the edge of k-space no window can surround a line.
        inner = lookup(sampling.support, targets, offsets).all(axis=1)
        shares[half_z, half_y] = float(surrounded[inner].mean() if inner.any() else 0)
        if shares[half_z, half_y] >= _SURROUNDED_SHARE:
            break
    return np.array(max(shares, key=lambda half: shares[half]))


def _window(sampling: Sampling, acs: Bools, planes: int, coils: int) -> tuple[int, Ints]:
    """Return the taps along the readout, and the (z, y) half sizes."""
    targets = np.argwhere(sampling.missing)
    if len(targets) > 4096:
        targets = targets[np.random.default_rng(0).choice(len(targets), 4096, replace=False)]
    extent, lines = np.ptp(np.argwhere(sampling.support), axis=0), np.array(acs.shape)

    def sources(half: Ints) -> float:
        return np.percentile(lookup(sampling.mask, targets, window_offsets(*half)).sum(axis=1), 75)

    def affordable(taps: int, half: Ints) -> bool:
        present = lookup(sampling.mask, targets, window_offsets(*half))
        unknowns = sources(half) * taps * coils
        places = np.maximum(0, lines - 2 * half).prod()
        return bool(
            unknowns <= min(_UNKNOWNS, places * planes / _EQUATIONS_PER_UNKNOWN)
            and places >= _PLACEMENTS_TO_GROW
            and len(distinct_rows(np.packbits(present, axis=1))[0]) <= _MANY_NEIGHBOURHOODS
        )

    # To surround, a window may span about half of the ACS; merely to be better, a third.
    half = _surrounding_half(
        sampling, targets, np.minimum(extent, np.clip((lines - 3) // 4, 1, REACH))
    )
    taps = _LEAST_TAPS if planes >= _LEAST_TAPS else 1
    # Taps come first: they cost the image and the maps next to nothing.
    while taps + 2 <= min(_MOST_TAPS, planes / 4) and affordable(taps + 2, half):
        taps += 2
    for size in range(2, _MOST_HALF + 1):
        wider = np.maximum(half, np.minimum(extent, np.minimum(size, lines // 6 - 1)))
        half = wider if sources(wider) > sources(half) and affordable(taps, wider) else half
    return taps, half


def _collapsed_window(mask: Bools, acs: Bools, planes: int, coils: int) -> tuple[int, Ints]:
    """Return the same for collapsed lines: an acquired one sees at least the next on each side."""
    gaps = np.diff(np.flatnonzero(mask[0]))
    step = min(int(np.median(gaps)) if len(gaps) else 1, REACH)
    taps = min(_COLLAPSED_TAPS, planes // 3 | 1)
    wider = min(max(2, 2 * step - 1), (acs.shape[1] - 3) // 4, REACH)
    affordable = _FEW_SOURCES * taps * coils <= _COLLAPSED_UNKNOWNS
    return taps, np.array([0, max(step, wider) if affordable else step])


def _determined(offsets: Ints, acs: Bools, rows_per_source: float) -> Ints:
    """Keep the nearest sources that fit in the ACS together, and that it can determine."""
    lines = np.argwhere(acs)
    inside = lookup(acs, lines, offsets)
    fits = np.ones(len(lines), bool)
    kept: list[int] = []
    for source in range(len(offsets)):
        remaining = fits & inside[:, source]
        needed = rows_per_source * (len(kept) + 1) if len(kept) >= _FEW_SOURCES else 1
        if remaining.sum() >= max(1, needed):
            fits = remaining
            kept.append(source)
    return offsets[kept]


def _merged(neighbourhoods: list[Neighbourhood]) -> list[Neighbourhood]:
    same: dict[bytes, list[Neighbourhood]] = {}
    for neighbourhood in neighbourhoods:
        same.setdefault(neighbourhood.offsets.tobytes(), []).append(neighbourhood)
    return [
        Neighbourhood(members[0].offsets, np.concatenate([member.targets for member in members]))
        for members in same.values()
    ]


def _widened(mask: Bools, lonely: Ints, acs: Bools) -> tuple[list[Neighbourhood], list[Diagnostic]]:
    """Give lines whose window is empty their nearest sources. Also return warnings."""
    wide = window_offsets(REACH, REACH)
    offsets = wide[lookup(acs, np.argwhere(acs), wide).any(axis=0)]
    present = present_sources(mask, lonely, offsets)
    if not present.any(axis=1).all():
        _refuse_gap(mask, lonely[~present.any(axis=1)], acs)
    distance = abs(offsets).max(axis=1)
    gap = distance[present.argmax(axis=1)]
    trusted = (abs(offsets) <= np.maximum(1, np.array(acs.shape) // 5)).all(axis=1)
    trusted |= len(lonely) <= _HARMLESS_SHARE * mask.size
    present = _nearest(present & trusted & (distance <= gap[:, None]), _WIDENED_SOURCES)
    filled, warnings = present.any(axis=1), []
    if far := int((gap >= _FAR).sum()):
        warnings.append(
            warning(
                "lines-far-from-sources",
                f"{far} lines are {_FAR} or more from any acquired line; expect artefacts",
            )
        )
    if not filled.all():
        warnings.append(
            warning(
                "lines-stay-zero",
                f"{(~filled).sum()} missing lines stay zero: the calibration region, {acs_size(acs)}, "
                "is too small to fit a kernel that reaches them",
            )
        )
    return grouped(lonely[filled], present[filled], offsets), warnings


def _refuse_gap(mask: Bools, stranded: Ints, acs: Bools) -> None:
    reachable = present_sources(mask, stranded, window_offsets(REACH, REACH)).any(axis=1)
    if reachable.all():
        raise ExactGrappaError(
            f"the calibration region, {acs_size(acs)}, is too small: no kernel that "
            f"reaches {len(stranded)} of the missing lines fits in it; acquire a larger region"
        )
    z, y = stranded[~reachable][0]
    raise ExactGrappaError(
        f"no kernel can bridge this undersampling: {(~reachable).sum()} missing lines, the first "
        f"at y={y}, z={z}, are more than {REACH} from any acquired line. Was the scan cut short? "
        "To reconstruct only the part that was covered, set support=ellipse"
    )


def auto_layout(
    sampling: Sampling, acs: Bools, planes: int, coils: int, collapsed: bool
) -> KernelLayout:
    """Choose the window, and the sources in it, given the (z, y) mask of the ACS."""
    if collapsed:
        taps, half = _collapsed_window(sampling.mask, acs, planes, coils)
    else:
        taps, half = _window(sampling, acs, planes, coils)
    near = source_offsets(half[0], half[1], collapsed)
    near = near[lookup(acs, np.argwhere(acs), near).any(axis=0)]
    targets = np.argwhere(lines_to_write(sampling, collapsed))
    most = max(_MOST_SOURCES, _UNKNOWNS // (taps * coils))
    present = _nearest(present_sources(sampling.mask, targets, near), most)
    filled = present.any(axis=1)
    found = grouped(targets[filled], present[filled], near)
    if len(found) > _MANY_NEIGHBOURHOODS:
        found = grouped(targets[filled], _nearest(present[filled], _FEW_SOURCES), near)
    warnings: list[Diagnostic] = []
    if not filled.all():
        widened, warnings = _widened(sampling.mask, targets[~filled], acs)
        found += widened
    rows_per_source = taps * coils / planes
    found = _merged(
        [Neighbourhood(_determined(n.offsets, acs, rows_per_source), n.targets) for n in found]
    )
    z, y = (2 * half + 1).tolist()
    return KernelLayout((taps, y, z), found, tuple(warnings))
