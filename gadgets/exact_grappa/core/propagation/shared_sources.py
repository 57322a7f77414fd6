"""Count how much noise two entries have in common, for the series that `lags` builds.

A link joins an acquired source line to a line that is filled from it. An entry is the set of links
that use the same weights at the same offset. Two entries have noise in common wherever one source
line feeds both. With D the (entry, line) matrix of the standard deviations that the links carry,
the shared variances are D D^T.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from exact_grappa.core.arrays import Ints, Reals, indices_by_label

_MOST_DENSE_WORK = 2**28
"""The multiplications up to which D D^T is a dense product. A lattice has so few entries that
sparse matrices would cost more than they save, while a random mask has thousands."""


class SharedBlock(NamedTuple):
    """The block of D D^T between the entries of a first and a second offset.

    Attributes:
        second: The index of the second offset.
        first_entries: The entries of the first offset that the block has rows for.
        variances: A dense or sparse matrix from those to all the entries of the second offset.
    """

    second: int
    first_entries: Ints | slice
    variances: Any


class SharedSources:
    """The shared variances of every pair of entries, handed out by their pair of offsets.

    Args:
        deviation: The standard deviation that each link carries, (link,). The variances have its
            precision.
        entry: The entry of each link, (link,).
        source: A number that identifies each link's source line, (link,).
        spans: The entries of each offset. They are consecutive.
    """

    def __init__(self, deviation: Reals, entry: Ints, source: Ints, spans: list[slice]) -> None:
        self._spans = spans
        self._dtype = deviation.dtype
        self._dense: Reals | None = None
        lines, line = np.unique(source, return_inverse=True)
        entry_count, line_count = int(spans[-1].stop), len(lines)
        shape = entry_count, line_count
        if entry_count**2 * line_count <= _MOST_DENSE_WORK:
            feeds = np.bincount(entry * line_count + line, deviation, entry_count * line_count)
            feeds = feeds.reshape(shape)
            self._dense = (feeds @ feeds.T).astype(self._dtype)
            return
        import scipy.sparse  # Few scans pay for this import.

        self._feeds = scipy.sparse.csr_matrix((deviation.astype(float), (entry, line)), shape)
        self._transposed_feeds = self._feeds.T.tocsr()
        span_sizes = [span.stop - span.start for span in spans]
        self._entry_offset = np.repeat(np.arange(len(spans)), span_sizes)

    def with_later_offsets(self, first: int) -> Iterator[SharedBlock]:
        """Yield a block for each offset, from `first` on, that shares a source with `first`."""
        if self._dense is None:
            yield from self._sparse_blocks(first)
            return
        for second in range(first, len(self._spans)):
            variances = self._dense[self._spans[first], self._spans[second]]
            if variances.any():
                yield SharedBlock(second, slice(None), variances)

    def _sparse_blocks(self, first: int) -> Iterator[SharedBlock]:
        import scipy.sparse

        first_feeds = self._feeds[self._spans[first]]
        shared = (first_feeds @ self._transposed_feeds).astype(self._dtype).tocoo()
        is_later = self._entry_offset[shared.col] >= first
        rows, columns, values = shared.row[is_later], shared.col[is_later], shared.data[is_later]
        for in_block in indices_by_label(self._entry_offset[columns]):
            second = int(self._entry_offset[columns[in_block[0]]])
            span = self._spans[second]
            used_entries, block_rows = np.unique(rows[in_block], return_inverse=True)
            block_columns = columns[in_block] - span.start
            variances = scipy.sparse.csr_matrix(
                (values[in_block], (block_rows, block_columns)),
                (len(used_entries), span.stop - span.start),
            )
            uses_all = len(used_entries) == first_feeds.shape[0]  # A slice then saves a copy.
            yield SharedBlock(second, slice(None) if uses_all else used_entries, variances)
