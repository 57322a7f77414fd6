"""The protocols that `plan` compares, and the cost by which it ranks them.

A *candidate* is one sampling pattern with one kernel and one regularization. Its g alone cannot
rank it, since heavier regularization always lowers g, at the price of blur and ghosts. So the cost
weighs the noise against the aliasing, and penalizes a loss of fine detail.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from exact_grappa.core.foreground import MapSummary
from exact_grappa.core.grappa.fitting.regularization import NOISE_PRICE

KernelSetting = tuple[int, int, int] | None
"""The (x, y, z) size of the kernel's window, or None for `kernel=auto`."""
RegularizationSetting = float | Literal["auto"]
"""One relative Tikhonov weight, or `regularization=auto`."""

ENOUGH_DETAIL = 0.9
"""A candidate that keeps less of the fine detail has its cost raised, and is recommended only with
a warning. The detail is an estimate, good to several percent, so a limit nearer to 1 would penalize
sharp images too."""
_DETAIL_TO_DOUBLE_COST = 0.1
"""Each further loss of this much detail doubles the cost. A gentler penalty would let a blurred
image win a noisy scan by its low noise."""


@dataclass(frozen=True)
class Candidate:
    """A protocol, and its figures inside the object.

    Attributes:
        pattern: The name of the sampling pattern, as `simulate --pattern` takes it.
        kernel: The kernel that was asked for.
        kernel_size: The (x, y, z) window that the fit then used.
        regularization: The regularization that was asked for.
        lines: The number of lines to acquire.
        acceleration: The effective acceleration, which counts the lines of an embedded ACS.
        g: The mean and the 95th percentile of the exact g-factor.
        response: The mean of the exact response: the share of a point's signal that is kept.
        noise: The RMS of the complex noise, over the RMS of the image.
        held_out_error: The RMS of the aliasing and blur, over the RMS of the image. It is measured
            on ACS data that the weights were not fitted to.
        detail: The share of the signal in the outer lines of k-space that the image keeps.
    """

    pattern: str
    kernel: KernelSetting
    kernel_size: tuple[int, int, int]
    regularization: RegularizationSetting
    lines: int
    acceleration: float
    g: MapSummary
    response: float
    noise: float
    held_out_error: float
    detail: float

    @property
    def error(self) -> float:
        """The RMS error to expect in the complex image, over the RMS of the image."""
        return math.hypot(self.noise, self.held_out_error)

    @property
    def cost(self) -> float:
        """The figure that candidates are ranked by. The least `error` would favour blur and ghosts.

        It is sqrt(NOISE_PRICE noise^2 + held_out_error^2), times a penalty for lost detail. Noise
        thus has the same price as in `regularization=auto`.
        """
        priced_error = math.hypot(math.sqrt(NOISE_PRICE) * self.noise, self.held_out_error)
        doublings = max(0, ENOUGH_DETAIL - self.detail) / _DETAIL_TO_DOUBLE_COST
        return priced_error * 2**doublings


@dataclass(frozen=True, eq=False)
class Round:
    """Candidates that were tried on the same channels, and so can be compared.

    Attributes:
        coils: The number of those channels.
        candidates: The candidates, by rising cost.
    """

    coils: int
    candidates: list[Candidate]

    @classmethod
    def ranked(cls, coils: int, candidates: Iterable[Candidate]) -> "Round":
        """Make a round from candidates in any order."""
        return cls(coils, sorted(candidates, key=lambda candidate: candidate.cost))

    def best_of_each_pattern(self) -> list[Candidate]:
        """Return each pattern's candidate of least cost, by rising cost."""
        best: dict[str, Candidate] = {}
        for candidate in self.candidates:
            best.setdefault(candidate.pattern, candidate)
        return list(best.values())
