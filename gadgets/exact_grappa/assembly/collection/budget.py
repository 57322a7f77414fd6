"""The account of the memory that a scan's buffered lines take, so that no scan can take it all."""

from exact_grappa.common.limits import check_limit

LINE_OVERHEAD_BYTES = 512
"""Charged for each line besides its samples, so that a flood of tiny lines meets the limit too."""


class BufferBudget:
    """Refuses a scan as soon as its buffered k-space passes a limit."""

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._used_bytes = 0

    def reserve(self, nbytes: int) -> None:
        """Account for more memory."""
        self._used_bytes += nbytes
        check_limit("the buffered k-space in bytes", self._used_bytes, self._limit_bytes)

    def release(self, nbytes: int) -> None:
        """Give back memory that was reserved."""
        self._used_bytes -= nbytes
