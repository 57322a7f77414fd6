"""Sort links into groups of target lines that share their weights, for the `Filler`.

A link joins an acquired source line to a target line that is filled from it. One matrix product
fills all the targets of a group, so a lattice takes only a handful of products.

After the readout's FFT, the kernel's taps along kx collapse into one coil matrix for each x plane.
That matrix is a short Fourier series in x. Its terms are kept as the factors of real waves, which
are sines and cosines, because a real factor costs half as much as a complex one.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from exact_grappa.core.arrays import (
    Complexes,
    Ints,
    Reals,
    apply_along,
    as_real,
    distinct_rows,
    indices_by_label,
    real_wave_coefficients,
)
from exact_grappa.core.grappa.links import Links

_FEW_TARGETS = 6
"""For fewer lines than this, summing the taps into weights for each plane does not pay."""
_GATHER_BYTES = 2**19
"""The sources that are gathered for one product. They should still be in the cache when it runs."""
_LEAST_GATHERED_TARGETS = 256
"""Even so, a product takes this many targets, since small products are inefficient."""
_MOST_PROJECTED_BYTES = 2**25
"""Bounds a filler's projected weights. Further groups are filled on every coil, which is slower."""


@dataclass(frozen=True, eq=False)
class TargetGroup:
    """Target lines that share their weights.

    Attributes:
        targets: The targets' rows in the filler's work array, (target,).
        sources: Their sources' rows, (target, source).
        weights: The factor of each real wave, (wave, source * coil in, coil out) complex64.
    """

    targets: Ints
    sources: Ints
    weights: Complexes

    def fill(self, lines: Complexes, sources: Ints, waves: Reals, out: Complexes) -> None:
        """Compute the targets on some planes.

        Args:
            lines: (x, line, coil).
            sources: The places of this group's sources in `lines`, (target, source).
            waves: The real waves on those planes, (x, wave).
            out: Receives the targets, (x, target, coil).
        """
        if len(sources) >= _FEW_TARGETS:
            fill_planes(lines, sources, apply_along(waves, self.weights, 0), out)
            return
        # Apply each wave's weights to all the planes at once, and sum the waves afterwards.
        wave_count, inputs, _ = self.weights.shape
        products = lines.take(sources, axis=1).reshape(-1, inputs) @ self.weights
        by_wave = as_real(products).reshape(wave_count, len(lines), -1).swapaxes(0, 1)
        out[...] = (waves[:, None] @ by_wave).view(out.dtype).reshape(out.shape)


def fill_planes(lines: Complexes, sources: Ints, weights: Complexes, out: Complexes) -> None:
    """Compute a group's targets from weights that are given for each plane.

    Args:
        lines: (x, line, coil).
        sources: The places of the sources in `lines`, (target, source).
        weights: (x, source * coil, channel).
        out: Receives the targets, (x, target, channel).
    """
    planes, inputs, _ = weights.shape
    step = max(_LEAST_GATHERED_TARGETS, _GATHER_BYTES // (planes * inputs * 8))
    for start in range(0, len(sources), step):
        gathered = lines.take(sources[start : start + step], axis=1)
        np.matmul(gathered.reshape(planes, -1, inputs), weights, out=out[:, start : start + step])


def sorted_target_groups(
    links: Links, targets: Ints, sources: Ints, slope: Reals
) -> list[TargetGroup]:
    """Group the targets that use the same weights at the same offsets. The largest group is first.

    Args:
        links: The GRAPPA weights.
        targets: The row of each link's target in the filler's work array, (link,).
        sources: The row of each link's source, (link,).
        slope: The filler's phase ramp along (z, y), in cycles per line. The weights are made for
            lines that have the phase exp(-2 pi i slope.k).
    """
    # An entry is one of the links' kernels, used at one offset.
    entries, link_entry = distinct_rows(
        np.column_stack([links.kernel, links.target - links.source])
    )
    entry_kernel, entry_offset = entries[:, 0], entries[:, 1:]
    entry_ramp = np.exp(-2j * np.pi * (entry_offset @ slope)).astype(np.complex64)

    def weights_of(used_entries: Ints) -> Complexes:
        by_tap = links.weights[entry_kernel[used_entries]].transpose(1, 0, 3, 2)
        by_tap = by_tap * entry_ramp[used_entries, None, None]
        by_wave = np.ascontiguousarray(real_wave_coefficients(by_tap), np.complex64)
        return by_wave.reshape(links.taps, -1, by_wave.shape[-1])

    by_target = np.lexsort((link_entry, targets))
    _, first_links, link_counts = np.unique(
        targets[by_target], return_index=True, return_counts=True
    )
    result = []
    for same_count in indices_by_label(link_counts):
        source_count = link_counts[same_count[0]]
        target_links = by_target[first_links[same_count, None] + np.arange(source_count)]
        entry_sets, labels = distinct_rows(link_entry[target_links])
        for used_entries, members in zip(entry_sets, indices_by_label(labels), strict=True):
            group_links = target_links[members]  # (target, source)
            result.append(
                TargetGroup(
                    targets[group_links[:, 0]], sources[group_links], weights_of(used_entries)
                )
            )
    return sorted(result, key=lambda group: -len(group.targets))


class ProjectedWeights:
    """The weights of the largest groups, times a combination's projection from coils to channels.

    With these, a target is computed on the few channels alone. The projection is given at nodes
    along x, and is interpolated linearly between them.

    Args:
        target_groups: All the groups, the largest first.
        projection: (x node, slice, coil, channel). If the weights have the output coils of several
            slices side by side, the results have the channels of those slices side by side.
        along_x: The interpolation from the nodes to the planes, (x, x node).
        waves: The real waves on every plane, (x, wave).

    Attributes:
        group_count: How many of the groups have projected weights, counted from the first.
    """

    def __init__(
        self, target_groups: list[TargetGroup], projection: Complexes, along_x: Reals, waves: Reals
    ) -> None:
        nodes, slices, coils, channels = projection.shape
        self._channels = slices * channels
        planes, wave_count = waves.shape
        # All weights are stacked along their inputs, after an identity for the projection itself.
        large_groups = [group for group in target_groups if len(group.targets) >= _FEW_TARGETS]
        ends = np.cumsum([coils] + [group.weights.shape[1] for group in large_groups])
        input_bytes = 8 * nodes * wave_count * channels
        self.group_count = int(np.count_nonzero(input_bytes * ends[1:] <= _MOST_PROJECTED_BYTES))
        bounds = [0, *ends[: self.group_count + 1].tolist()]
        self._inputs = [slice(start, stop) for start, stop in pairwise(bounds)]
        identity = np.zeros((wave_count, coils, slices * coils), np.complex64)
        identity[wave_count // 2] = np.tile(np.eye(coils), slices)  # The middle wave is constant.
        group_weights = [group.weights for group in large_groups[: self.group_count]]
        stacked = np.concatenate([identity, *group_weights], axis=1)

        # A plane's weights are a sum of terms, one for each wave at each of the two nearest nodes.
        by_slice = stacked.reshape(-1, slices, coils).swapaxes(0, 1)
        projected = np.empty((nodes, by_slice.shape[1], slices, channels), np.complex64)
        np.matmul(by_slice, projection, out=projected.swapaxes(1, 2))
        self._weights = as_real(projected).reshape(nodes * wave_count, -1)
        self._term_factors = (along_x[:, :, None] * waves[:, None]).reshape(planes, -1)
        self._first_term = wave_count * (along_x > 0).argmax(axis=1)
        self._terms_per_plane = 2 * wave_count
        # With few planes, their own weights take little more room than the terms.
        self._is_by_plane = planes <= 2 * nodes * wave_count
        if self._is_by_plane:
            self._weights = self._summed_terms(slice(None))

    @property
    def nbytes(self) -> int:
        """The memory that the weights take."""
        return self._weights.nbytes

    def at(self, planes: slice) -> tuple[Complexes, list[Complexes]]:
        """Return the projection and the groups' weights on some planes.

        The projection is (x, coil, channel), and a group's weights are (x, source * coil, channel).
        """
        real = self._weights[planes] if self._is_by_plane else self._summed_terms(planes)
        stacked = real.view(np.complex64).reshape(len(real), -1, self._channels)
        projection, *group_weights = (stacked[:, inputs] for inputs in self._inputs)
        return projection, group_weights

    def _summed_terms(self, planes: slice) -> Reals:
        first_term, factors = self._first_term[planes], self._term_factors[planes]
        weights = np.empty((len(first_term), self._weights.shape[1]), np.float32)
        changes = (np.flatnonzero(np.diff(first_term)) + 1).tolist()
        for start, stop in pairwise([0, *changes, len(first_term)]):  # Between the same two nodes.
            terms = slice(first_term[start], first_term[start] + self._terms_per_plane)
            np.matmul(factors[start:stop, terms], self._weights[terms], out=weights[start:stop])
        return weights
