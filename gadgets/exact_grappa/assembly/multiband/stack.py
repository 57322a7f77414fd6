"""The places of a scan's slices in their stack, and which of them may be excited together."""

from collections.abc import Mapping, Sequence

import ismrmrd
import numpy as np

from exact_grappa.assembly.collection.slice_matching import distance_apart
from exact_grappa.core.arrays import Bools, Ints, Reals


def heights_of(heads: Sequence[ismrmrd.AcquisitionHeader]) -> Reals:
    """Return each slice's distance from the isocentre along the slices' normal, (slice,) in mm."""
    return np.array([head.position for head in heads]) @ np.array(heads[0].slice_dir)


def labelled_slices(
    collapsed: ismrmrd.AcquisitionHeader, references: Mapping[int, ismrmrd.AcquisitionHeader]
) -> Bools:
    """Mark the reference that the header of collapsed lines points to, (reference,).

    That is the one at its position, or else the one with its slice counter. `references` has a
    header for each slice counter.
    """
    at_position = [not distance_apart(collapsed, head) for head in references.values()]
    with_counter = [counter == collapsed.idx.slice for counter in references]
    return np.array(at_position if sum(at_position) == 1 else with_counter)


def possible_groupings(heights: Reals, factor: int) -> list[Ints]:
    """Return the ways to group slices, each (group, member), with the likeliest first.

    The members of a group are spread evenly over the stack, by position or by counter, or else they
    are neighbours. `heights` is (slice,), in the order of the slice counters.
    """
    by_height = np.argsort(heights, kind="stable")
    orders = by_height, np.arange(len(heights)), by_height[::-1]
    ways = [*(order.reshape(factor, -1).T for order in orders), by_height.reshape(-1, factor)]
    distinct = {frozenset(map(tuple, way.tolist())): way for way in ways}
    return list(distinct.values())
