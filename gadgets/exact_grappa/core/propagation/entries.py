"""Sort the ways by which acquired lines reach the image into entries.

An entry is one set of GRAPPA weights used at one (z, y) offset from source to target. A lattice has
only a few, however large its matrix. The noise and the response are both sums over entries.
"""

from typing import NamedTuple

import numpy as np

from exact_grappa.common.limits import check_limit
from exact_grappa.core.arrays import Ints, distinct_rows, indices_by_label
from exact_grappa.core.grappa.model import Model

KEPT_LINE = -1
"""Stands for the kernel of a line that is kept as acquired. Such a line feeds itself unchanged."""
_MOST_OFFSETS = 1024
"""The work grows with the square of the distinct offsets, so a model with more is refused. A kernel
of 31 x 31 lines still passes."""


class Entries(NamedTuple):
    """The entries of a model, sorted by their offset.

    Attributes:
        kept_lines: The (z, y) of the acquired lines that no link rewrites, (line, 2). Each counts
            as one more link, from itself to itself, after the model's own links.
        of_link: The entry of each of all those links, (link,).
        kernels: Each entry's index into the model's weights, or `KEPT_LINE`, (entry,).
        offsets: The distinct (z, y) steps from a source to its target, (offset, 2).
        spans: The entries of each offset.
    """

    kept_lines: Ints
    of_link: Ints
    kernels: Ints
    offsets: Ints
    spans: list[slice]


def _link_offsets(model: Model) -> Ints:
    """Return the target's (z, y) minus the source's for each link, (link, 2)."""
    offsets = model.links.target - model.links.source
    # A link across the edge of k-space is a short one, to an FFT of that length.
    period = np.array([model.grid.z.padded, model.grid.y.padded])
    return (offsets + period // 2) % period - period // 2


def entries_of(model: Model) -> Entries:
    """Return the entries of a model's links and of the lines that it keeps as acquired."""
    kept_lines = np.argwhere(model.links.kept(model.sampling.mask))
    of_links = np.column_stack([_link_offsets(model), model.links.kernel])
    of_kept_lines = np.tile([0, 0, KEPT_LINE], (len(kept_lines), 1))
    entries, entry_of_link = distinct_rows(np.vstack([of_links, of_kept_lines]))
    offsets, offset_of_entry = distinct_rows(entries[:, :2])
    check_limit("the number of distinct link offsets", len(offsets), _MOST_OFFSETS)
    spans = [slice(rows[0], rows[-1] + 1) for rows in indices_by_label(offset_of_entry)]
    return Entries(kept_lines, entry_of_link, entries[:, 2], offsets, spans)
