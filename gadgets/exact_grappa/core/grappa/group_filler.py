"""Fill all the slices of a multiband group at once.

The slices are filled from the same collapsed lines, at the same offsets. So the sources are
gathered once, and one product with the weights of all slices side by side gives all their targets.

A slice's weights are made for lines from which its blips have been removed. The blips are a linear
phase along y, so a source's phase is its target's phase times a factor that depends only on their
offset. That factor goes into the weights, and the target's own phase is removed after the product.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from exact_grappa.common.store import STORE
from exact_grappa.core.arrays import Complexes, Reals, distinct_rows, phasors
from exact_grappa.core.grappa.collapsed_volume import CollapsedVolume
from exact_grappa.core.grappa.filler import Filler
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.target_groups import fill_planes


def _side_by_side(slice_links: list[Links], slopes: Reals) -> Links:
    """Return links whose output coils are those of every slice, and whose sources keep their blips.

    Args:
        slice_links: The links of each slice. They differ only in their weights.
        slopes: (slice,): the phase of each slice's blips, in cycles per line along y.
    """
    first = slice_links[0]
    offsets = first.source[:, 1] - first.target[:, 1]
    entries, kernel = distinct_rows(np.column_stack([first.kernel, offsets]))
    factors = phasors(-slopes, entries[:, 1]).astype(np.complex64)[..., None, None, None]
    weights = [
        links.weights[entries[:, 0]] * factor
        for links, factor in zip(slice_links, factors, strict=True)
    ]
    return replace(first, kernel=kernel, weights=np.concatenate(weights, axis=2))


class GroupFiller:
    """Fills the slices of every collapsed volume that has these models. Threads may share one.

    Attributes:
        filler: The filler of all slices side by side. It also transforms what `filled` yields.
        nbytes: The memory of the weights.
    """

    def __init__(self, collapsed: CollapsedVolume) -> None:
        models = collapsed.models
        slopes = collapsed.blips.slope * np.array(collapsed.members)
        self.filler = Filler(models[0].grid, _side_by_side([m.links for m in models], slopes))
        self.nbytes = self.filler.nbytes
        self._channels = [model.coils for model in models]
        projections = [model.combination.projection for model in models]
        present = [projection for projection in projections if projection is not None]
        if present:  # All the slices of a scan have the same kind of combination.
            self._channels = [projection.shape[-1] for projection in present]
            shape = len(present[0]), len(models), models[0].coils, max(self._channels)
            padded = np.zeros(shape, np.complex64)
            for index, projection in enumerate(present):
                padded[:, index, :, : projection.shape[-1]] = projection
            self.filler = self.filler.on_channels(padded)
            self.nbytes += self.filler.nbytes

    def filled(self, collapsed: CollapsedVolume, planes: slice) -> Iterator[Complexes]:
        """Yield the filled k-space of each slice on some planes, as `Filler.filled` gives it."""
        acquired = collapsed.lines.positions
        # Every collapsed line is rewritten, so the acquired lines are left out of the packing.
        places = np.maximum(self.filler.packing(acquired).places - len(acquired), 0)
        targets = self._targets(collapsed, planes)
        plane_count, _, slices, width = targets.shape
        targets = targets.reshape(plane_count, -1, width)
        positions = np.argwhere(collapsed.models[0].sampling.support)
        rows = self.filler.rows(positions)
        for index, member in enumerate(collapsed.members):
            work = targets.take(places * slices + index, axis=1)
            if member and collapsed.blips.shift:
                # Whole rows of factors let NumPy multiply long runs.
                factors = np.zeros(work.shape[1:], np.complex64)
                cycles = collapsed.blips.cycles(positions, -member)
                factors[rows] = np.exp(2j * np.pi * cycles)[:, None]
                work *= factors
            yield np.ascontiguousarray(work[..., : self._channels[index]])

    def _targets(self, collapsed: CollapsedVolume, planes: slice) -> Complexes:
        """Return a line of zeros and then all targets, (x, line, slice, channel), with blips."""
        lines, filler = collapsed.lines, self.filler
        packing, waves = filler.packing(lines.positions), filler.waves[planes]
        plane_count, slices, count = len(waves), len(self._channels), len(lines.positions)
        acquired = np.empty((plane_count, 1 + count, lines.coils), np.complex64)
        acquired[:, 0] = 0
        lines.scale_into(acquired[:, 1:], planes, packing.factors)

        def empty(packed_lines: int, width: int) -> Complexes:
            array = np.empty((plane_count, packed_lines - count, slices * width), np.complex64)
            array[:, 0] = 0
            return array

        def part(array: Complexes, targets: slice) -> Complexes:
            return array[:, targets.start - count : targets.stop - count]

        def by_slice(array: Complexes) -> Complexes:
            return array.reshape(*array.shape[:2], slices, -1)

        on_coils = empty(packing.coil_lines, lines.coils)
        for group, sources, targets in packing.on_coils:
            group.fill(acquired, sources, waves, part(on_coils, targets))
        if filler.projected is None:
            return by_slice(on_coils)

        projection, group_weights = filler.projected.at(planes)
        on_channels = empty(packing.all_lines, max(self._channels))
        np.matmul(  # Each slice has its own projection.
            by_slice(on_coils).swapaxes(1, 2),
            by_slice(projection).swapaxes(1, 2),
            out=by_slice(on_channels)[:, : on_coils.shape[1]].swapaxes(1, 2),
        )
        for packed, weights in zip(packing.on_channels, group_weights, strict=True):
            fill_planes(acquired, packed.sources, weights, part(on_channels, packed.targets))
        return by_slice(on_channels)


def group_filler_for(collapsed: CollapsedVolume) -> GroupFiller:
    """Return the filler of a collapsed volume's slices. The store keeps it for reuse."""
    first, *others = collapsed.models
    key = (
        "group filler",
        first.grid,
        collapsed.blips.slope,
        collapsed.members,
        tuple(model.links for model in others),
        tuple(model.combination for model in collapsed.models),
    )
    return STORE.get(first.links, key, lambda: GroupFiller(collapsed), lambda found: found.nbytes)
