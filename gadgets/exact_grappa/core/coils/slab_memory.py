"""Keep a combination's slabs, so that both branches and every repetition pay for them once."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from exact_grappa.common.threads import SLAB_BYTES
from exact_grappa.core.arrays import Bools
from exact_grappa.core.coils.combination import InterpolatedSlab
from exact_grappa.core.kspace.grid import Grid

MOST_BYTES_EACH = 2**27
MOST_BYTES = 2**29
"""For all the combinations in a process. Past either limit, slabs are evaluated each time."""


@dataclass(frozen=True, eq=False)
class _Kept:
    whole: InterpolatedSlab
    done: Bools
    """(x,)."""


_kept: WeakKeyDictionary[object, _Kept] = WeakKeyDictionary()
_lock = threading.Lock()


def _parts(slab: InterpolatedSlab) -> dict[str, Any]:
    """Return the arrays that have a row for each plane."""
    return {name: getattr(slab, name) for name in ("nodes", "scale", "projection")}


def _bytes(slab: InterpolatedSlab) -> int:
    return sum(part[0].nbytes for part in _parts(slab).values()) * slab.grid.planes


def _has_room(size: int) -> bool:
    held = sum(_bytes(kept.whole) for kept in list(_kept.values()))
    return size <= min(MOST_BYTES_EACH, MOST_BYTES - held)


def _room(owner: object, like: InterpolatedSlab) -> _Kept | None:
    with _lock:
        if owner not in _kept and _has_room(_bytes(like)):
            done = np.zeros(like.grid.planes, bool)
            parts: dict[str, Any] = {
                name: np.empty((len(done), *part.shape[1:]), part.dtype)
                for name, part in _parts(like).items()
            }
            _kept[owner] = _Kept(replace(like, **parts), done)
        return _kept.get(owner)


def remembered_slab(
    owner: object,
    grid: Grid,
    planes: slice,
    evaluate: Callable[[Grid, slice], InterpolatedSlab],
    nbytes: int,
) -> InterpolatedSlab:
    """Return `evaluate(grid, planes)`, from memory if it can, for as long as `owner` lives.

    All the planes together take `nbytes`. If that is little, one call evaluates them.
    """
    if (kept := _kept.get(owner)) is None and nbytes <= SLAB_BYTES:
        with _lock:
            fits = _has_room(nbytes)
        if fits:
            kept = _Kept(evaluate(grid, slice(None)), np.ones(grid.planes, bool))
            with _lock:
                if _has_room(nbytes):  # Another thread may have taken it meanwhile.
                    kept = _kept.setdefault(owner, kept)
    if kept and kept.whole.grid == grid and kept.done[planes].all():
        return replace(kept.whole, **{n: part[planes] for n, part in _parts(kept.whole).items()})
    slab = evaluate(grid, planes)
    if (kept := kept or _room(owner, slab)) and kept.whole.grid == grid:
        with _lock:  # Another thread may be reading the planes that are done.
            new = ~kept.done[planes]
            rows = np.arange(grid.planes)[planes][new]
            for name, values in _parts(kept.whole).items():
                values[rows] = getattr(slab, name)[slice(None) if new.all() else new]
            kept.done[rows] = True
    return slab
