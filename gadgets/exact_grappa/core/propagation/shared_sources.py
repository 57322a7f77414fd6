"""How much noise two entries have in common: the variance of the source lines that feed both."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from exact_grappa.core.arrays import Ints, Reals, groups

_MOST_DENSE_WORK = 2**28
"""A lattice has so few entries that sparse matrices would cost more than they save."""


class SharedSources:
    """The sums for every pair of entries, handed out by their pair of offsets."""

    def __init__(self, deviation: Reals, entry: Ints, source: Ints, spans: list[slice]) -> None:
        """Take each link's (link,) noise, entry and source line, and the entries of each offset."""
        self._spans = spans
        lines, line = np.unique(source, return_inverse=True)
        shape = spans[-1].stop, len(lines)
        self._dense: Reals | None = None
        if int(shape[0]) ** 2 * shape[1] <= _MOST_DENSE_WORK:
            feeds = np.bincount(entry * shape[1] + line, deviation, np.prod(shape)).reshape(shape)
            self._dense = (feeds @ feeds.T).astype(deviation.dtype)
            return
        import scipy.sparse

        self._feeds = scipy.sparse.csr_matrix((deviation.astype(float), (entry, line)), shape)
        self._by_line, self._dtype = self._feeds.T.tocsr(), deviation.dtype
        self._offset = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])

    def with_later_offsets(self, first: int) -> Iterator[tuple[int, Ints | slice, Any]]:
        """Yield each offset from `first` on that shares a source with it.

        With it come those of the first's entries that do, and a matrix from them to its own.
        """
        if self._dense is None:
            yield from self._sparse(first)
            return
        for second in range(first, len(self._spans)):
            if (counts := self._dense[self._spans[first], self._spans[second]]).any():
                yield second, slice(None), counts

    def _sparse(self, first: int) -> Iterator[tuple[int, Ints | slice, Any]]:
        own = self._feeds[self._spans[first]]
        shared = (own @ self._by_line).astype(self._dtype).tocoo()
        later = self._offset[shared.col] >= first
        mine, partner, count = shared.row[later], shared.col[later], shared.data[later]
        for pairs in groups(self._offset[partner]):
            span = self._spans[second := int(self._offset[partner[pairs[0]]])]
            used, rows = np.unique(mine[pairs], return_inverse=True)
            at, shape = (rows, partner[pairs] - span.start), (len(used), span.stop - span.start)
            counts = type(own)((count[pairs], at), shape)
            yield second, slice(None) if len(used) == own.shape[0] else used, counts
