"""The places of a scan's slices in their stack, and which of them may be excited together."""

from collections.abc import Sequence

import ismrmrd
import numpy as np

from exact_grappa.core.arrays import Ints, Reals


def heights_of(heads: Sequence[ismrmrd.AcquisitionHeader]) -> Reals:
    """Return each slice's distance from the isocentre along the slices' normal, (slice,) in mm."""
    return np.array([head.position for head in heads]) @ np.array(heads[0].slice_dir)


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
