"""The orders in which `plan` can list its candidates.

The command line needs these for its help, so this module imports nothing that is slow to load.
"""

from enum import Enum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from exact_grappa.tools.plan.candidate import Candidate


class Order(str, Enum):
    """The values of `--sort`, which name the column that the tables are sorted by."""

    COST = "cost"
    ERROR = "error"
    G = "g"
    G95 = "g95"

    def sort_key(self, candidate: "Candidate") -> float:
        """Return the candidate's figure in this column."""
        figures = {
            Order.COST: candidate.cost,
            Order.ERROR: candidate.error,
            Order.G: candidate.g.mean,
            Order.G95: candidate.g.percentile_95,
        }
        return figures[self]
