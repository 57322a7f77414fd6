"""`fit`'s arguments for simultaneous multi-slice: `references`, `member` and `fov_shift`.

The slices of a *group* are excited together, so the acquired lines hold their sum: they are
*collapsed*. Each slice has a single-band *reference* to calibrate with, and a model reconstructs
one *member* of the group. CAIPI *blips* give each slice a phase that advances from line to line,
which shifts the slices against each other in the field of view.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from exact_grappa.api.array_axes import ArrayAxes
from exact_grappa.api.given_acs import block_lines
from exact_grappa.assembly.volume import SampledKspace
from exact_grappa.calibration.fit.prepared_acs import Acs
from exact_grappa.common.diagnostics import Report
from exact_grappa.common.errors import UsageError, quoted
from exact_grappa.core.arrays import distinct_rows
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.multiband.group_search import GroupSearch
from exact_grappa.core.multiband.slice_group import Blips
from exact_grappa.core.multiband.slice_grouping import confirmed_groups
from exact_grappa.core.multiband.stated_shift import StatedShift

_STEPS_PER_CYCLE = 2**30
"""Phases are rounded to whole steps, so that those which differ only by rounding or by whole cycles
compare equal. A step is far finer than the single precision of the weights."""


def checked_member(references: object, member: object) -> int:
    """Check `fit`'s arguments of those names, and return the index of the slice to reconstruct."""
    count = len(references) if isinstance(references, list | tuple | np.ndarray) else 0
    if count < 2:
        raise UsageError("references must hold a block of k-space for each of 2 or more slices")
    if not isinstance(member, Integral) or not 0 <= int(member) < count:
        raise UsageError(
            f"member must say which of the {count} references' slices to reconstruct, from 0; "
            f"it is {quoted(member)}"
        )
    return int(member)


def multiband_acs(
    references: Sequence[ArrayLike],
    member: int,
    collapsed: SampledKspace,
    axes: ArrayAxes,
    shift: float | None,
    report: Report,
) -> Acs:
    """Return the references as the ACS of one slice, unless the collapsed lines contradict them.

    Args:
        references: The single-band block of each slice, in the caller's order of axes.
        member: The index of the slice to reconstruct.
        collapsed: The acquired lines.
        axes: The caller's order of axes.
        shift: The CAIPI shift between neighbouring slices, as a fraction of the field of view.
            With None, it is found from the data.
        report: Is told of doubts about the match.
    """
    lines, mask = collapsed.lines, collapsed.sampling.mask
    blocks = [block_lines(values, lines, axes, "a reference") for values in references]
    # A scan has several groups to sort out. Here there is one, which holds every reference.
    only_grouping = np.arange(len(references))[None]
    may_belong = np.ones((1, len(references)), bool)
    search = GroupSearch([only_grouping], may_belong, StatedShift(shift))
    ((_, group),) = confirmed_groups(blocks, [lines], mask, search, heights=None, report=report)
    return Acs(group.references, member, group.blips)


def for_blipped_lines(model: Model, blips: Blips, member: int) -> Model:
    """Fold the removal of a slice's blips into its weights, so that they act on lines as acquired.

    A link feeds one target line from one acquired source line, through a set of weights that many
    links share. The blips' phase depends on the source line, so each set is copied once for every
    distinct phase among its sources.

    Args:
        model: Fitted to lines from which the slice's blips were removed.
        blips: The CAIPI blips of the group.
        member: The slice's index in the group.
    """
    links, mask = model.links, model.sampling.mask
    cycles = np.zeros(mask.shape)
    cycles[mask] = blips.acquired_cycles(np.argwhere(mask), member)
    removing_cycles = -cycles[tuple(links.source.T)]
    phase_steps = np.round(removing_cycles * _STEPS_PER_CYCLE).astype(int) % _STEPS_PER_CYCLE
    distinct_pairs, new_kernel = distinct_rows(np.column_stack([links.kernel, phase_steps]))
    old_kernel, distinct_steps = distinct_pairs.T
    phases = np.exp(2j * np.pi * distinct_steps / _STEPS_PER_CYCLE).astype(np.complex64)
    weights = links.weights[old_kernel] * phases[:, None, None, None]
    links = replace(links, kernel=new_kernel, weights=weights)
    return replace(model, links=links, blip_phase=2 * np.pi * cycles)
