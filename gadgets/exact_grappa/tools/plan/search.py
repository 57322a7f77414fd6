"""Decide which sampling patterns, kernels and regularizations a plan tries.

Trying every combination would be slow, so the search is greedy. Every pattern gets one kernel, and
its regularization moves by decades for as long as the cost falls. Only the *contenders*, which are
the patterns near to the least cost, are then tried with larger kernels.

A *layout* says which acquired lines feed each missing line. It is quick to find, so it tells
before any fit whether a pattern or a kernel is possible, and how much work it would be.
"""

from collections.abc import Iterable

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import Progress
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.fitting.regularization import NOISE_PRICE
from exact_grappa.core.kspace.patterns import patterns_for
from exact_grappa.tools.plan.candidate import (
    Candidate,
    KernelSetting,
    RegularizationSetting,
    Round,
)
from exact_grappa.tools.plan.trials import Trials

CONTENDING_COST = 1.2
"""A candidate contends if its cost is at most this multiple of the least. The held-out error is too
rough to rule it out. A larger multiple would cost more trials."""
_HOPELESS_COST = 1.5
"""A pattern that starts above this multiple of the least cost is unlikely to win. To save trials,
its regularization is moved in one direction only."""
_WORTHWHILE_COST = 0.99
"""A step in regularization must lower the cost below this share, or the walk ends."""
_REGULARIZATIONS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
"""The Tikhonov weights that can be tried, from almost none to the mean eigenvalue itself."""
_FIRST_REGULARIZATION = 1e-2
"""Where the first pattern starts its walk. A poor start mainly costs further trials."""
_WIDENINGS = (2, 4, 6, 8)
"""The lines by which a window is widened along each phase axis, until it takes in more sources. A
sparser pattern needs more."""
_MOST_SOLVE_WORK = 5e10
"""Bounds the cubes of a layout's unknowns, summed over its solves. A larger kernel would be slow at
the scanner too."""
_FINALISTS = 3
"""The most patterns that are tried again on all coils, where each trial is much slower."""


def possible_patterns(
    trials: Trials, acceleration: float, kernel: KernelSetting
) -> tuple[dict[str, KernelLayout], dict[str, str]]:
    """Sort the patterns of an acceleration into those that can be reconstructed, and the others.

    Returns:
        The layout of each possible pattern, and the reason against each other one, by their names.

    Raises:
        ExactGrappaError: No pattern is possible.
    """
    layouts, refused = {}, {}
    for pattern in patterns_for(trials.survey.support.shape, acceleration):
        try:
            layout = trials.layout(pattern, kernel)
        except ExactGrappaError as error:
            refused[pattern] = str(error)
            continue
        if layout.neighbourhoods:
            layouts[pattern] = layout
        else:
            refused[pattern] = "it leaves out no line beyond the calibration region"
    if not layouts:
        pattern, reason = next(iter(refused.items()))
        raise ExactGrappaError(f"no pattern works at R = {acceleration:g}; for {pattern}, {reason}")
    return layouts, refused


def search_patterns(
    trials: Trials,
    layouts: dict[str, KernelLayout],
    kernel: KernelSetting,
    regularization: RegularizationSetting | None,
    progress: Progress,
) -> Round:
    """Try every pattern, and return all the candidates that were tried on the way.

    Args:
        trials: Tries one candidate.
        layouts: The layout of each pattern to try, from `possible_patterns`.
        kernel: The kernel to hold fixed. With None, `auto`'s kernel and larger ones are tried.
        regularization: The regularization to hold fixed, or None to search for the best.
        progress: Is told of each step.
    """
    tried: list[Candidate] = []
    # The simplest patterns are quick and tend to be good, so they show the others where to start.
    simplest_first = sorted(layouts, key=lambda pattern: len(layouts[pattern].neighbourhoods))
    for done, pattern in enumerate(simplest_first):
        progress("patterns", done, len(layouts))
        if regularization is None:
            leader = min(tried, key=lambda candidate: candidate.cost, default=None)
            tried += _walk_regularization(trials, pattern, kernel, leader)
        else:
            tried.append(trials.run(pattern, kernel, regularization))
    progress("patterns", len(layouts), len(layouts))

    if kernel is None:
        ranked = Round.ranked(trials.survey.coils, tried).best_of_each_pattern()
        contenders = [candidate for candidate in ranked if _contends(candidate, ranked[0])]
        for done, contender in enumerate(contenders, 1):
            for larger in _larger_kernels(trials, contender.pattern, layouts[contender.pattern]):
                tried.append(trials.run(contender.pattern, larger, contender.regularization))
            progress("kernels", done, len(contenders))
    return Round.ranked(trials.survey.coils, tried)


def retry_finalists(trials: Trials, screening: Round, progress: Progress) -> Round:
    """Try the best patterns of a round on virtual coils again, with `trials` on all coils."""
    finalists = screening.best_of_each_pattern()[:_FINALISTS]
    retried = []
    for done, finalist in enumerate(finalists, 1):
        if _contends(finalist, finalists[0]):
            retried.append(trials.run(finalist.pattern, finalist.kernel, finalist.regularization))
        progress("all coils", done, len(finalists))
    return Round.ranked(trials.survey.coils, retried)


def _contends(candidate: Candidate, leader: Candidate) -> bool:
    return candidate.cost <= CONTENDING_COST * leader.cost


def _walk_regularization(
    trials: Trials, pattern: str, kernel: KernelSetting, leader: Candidate | None
) -> list[Candidate]:
    """Move a pattern's regularization by decades for as long as the cost falls.

    The walk starts from the regularization of `leader`, the best candidate of the earlier patterns.
    It tries heavier weights first, and lighter ones only if that gained nothing.
    """
    start = _REGULARIZATIONS.index(leader.regularization if leader else _FIRST_REGULARIZATION)
    heavier, lighter = _REGULARIZATIONS[start + 1 :], _REGULARIZATIONS[:start][::-1]
    first = trials.run(pattern, kernel, _REGULARIZATIONS[start])
    directions = [heavier, lighter]
    if leader and first.cost > _HOPELESS_COST * leader.cost:
        noise_is_lesser_part = first.cost**2 > 2 * NOISE_PRICE * first.noise**2
        directions = [lighter] if noise_is_lesser_part else [heavier]

    best, tried = first, [first]
    for direction in directions:
        for regularization in direction:
            candidate = trials.run(pattern, kernel, regularization)
            tried.append(candidate)
            is_worthwhile = candidate.cost < _WORTHWHILE_COST * best.cost
            if not is_worthwhile:
                break
            best = candidate
        if best is not first:
            break
    return tried


def _larger_kernels(trials: Trials, pattern: str, auto: KernelLayout) -> list[KernelSetting]:
    """Return a kernel that is longer along the readout than `auto`'s, and one that is wider.

    Either is left out if it does not fit the ACS, or would be slow to solve.
    """
    x, y, z = auto.kernel_size
    longer = [(x + 2, y, z)]
    wider = [(x, y + extra, z + extra if z > 1 else 1) for extra in _WIDENINGS]
    kernels = [_first_new_kernel(trials, pattern, auto, sizes) for sizes in (longer, wider)]
    return [kernel for kernel in kernels if kernel is not None]


def _first_new_kernel(
    trials: Trials, pattern: str, auto: KernelLayout, growing_sizes: Iterable[tuple[int, int, int]]
) -> tuple[int, int, int] | None:
    """Return the first size whose sources differ from `auto`'s, or None once one is too large."""
    for size in growing_sizes:
        try:
            layout = trials.layout(pattern, size)
        except ExactGrappaError:
            return None
        solve_work = sum(unknowns**3 for unknowns in layout.unknowns(trials.scan_coils))
        if layout.warnings or solve_work > _MOST_SOLVE_WORK:
            return None
        if _sources(layout) != _sources(auto):
            return size
    return None


def _sources(layout: KernelLayout) -> tuple[int, frozenset[bytes]]:
    """Return a value that is equal for layouts which read the same samples, in whatever window."""
    readout_length, _, _ = layout.kernel_size
    offsets = frozenset(neighbourhood.offsets.tobytes() for neighbourhood in layout.neighbourhoods)
    return readout_length, offsets
