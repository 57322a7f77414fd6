"""Search sampling patterns, kernels and regularization for one coil set and object."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import DEFAULT_REGULARIZATION, parse_settings
from exact_grappa.common.threads import Progress
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.fitting.regularization import NOISE_PRICE
from exact_grappa.core.kspace.patterns import patterns_for
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.tools.plan.survey import Survey
from exact_grappa.tools.plan.trials import ENOUGH_DETAIL, Candidate, Kernel, Trials, Weight, figures

MOST_ACCELERATION = 16
_REGULARIZATIONS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_FIRST_REGULARIZATION = 1e-2
_WORTHWHILE = 0.99
"""A step of the search counts if it lowers the cost to this share."""
_CONTENDING, _HOPELESS = 1.2, 1.5
"""Multiples of the least cost. Only contenders get other kernels, and all coils."""
_SCREENING_COILS = 12
_SCREENING_COILS_PER_R = 3
_FINALISTS = 3
_MOST_SOLVE_WORK = 5e10
"""The cubes of a layout's unknowns, summed. A larger kernel would be slow at the scanner too."""
_AMPLE_ACS = {1: 16, 2: 12}
"""Lines a side, by the number of phase axes. In a smaller ACS none resembles a missing one."""


@dataclass(frozen=True, eq=False)
class Round:
    """Candidates that were tried on the same channels, and so can be compared."""

    coils: int
    candidates: list[Candidate]
    """By rising cost."""

    def best_of_each_pattern(self) -> list[Candidate]:
        """Return each pattern's candidate of least cost, by rising cost."""
        best: dict[str, Candidate] = {}
        for candidate in self.candidates:
            best.setdefault(candidate.pattern, candidate)
        return list(best.values())


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of a search."""

    survey: Survey
    acceleration: float
    rounds: list[Round]
    """Every pattern; then, if that was on virtual coils, the best few on all coils."""
    refused: dict[str, str]
    """Why a pattern cannot be reconstructed."""
    winner: Candidate
    """Its g and noise are from all the ACS and every voxel, as `maps` are."""
    maps: NoiseMaps
    with_auto: Candidate
    """The winner's pattern and kernel with `regularization=auto`."""
    recommended: Candidate
    """One of those two."""
    warnings: list[Diagnostic]


def _round(trials: Trials, candidates: Iterable[Candidate]) -> Round:
    return Round(trials.survey.coils, sorted(candidates, key=lambda candidate: candidate.cost))


def _signature(layout: KernelLayout) -> tuple[int, frozenset[bytes]]:
    return layout.kernel_size[0], frozenset(
        each.offsets.tobytes() for each in layout.neighbourhoods
    )


def _other_kernels(
    trials: Trials, pattern: str, auto: KernelLayout, coils: int
) -> Iterator[Kernel]:
    """Yield a longer window than `auto`'s, and the next wider one, if they fit and are quick."""
    x, y, z = auto.kernel_size
    wider = [(x, y + more, z + more if z > 1 else 1) for more in range(2, 10, 2)]
    for choices in ([(x + 2, y, z)], wider):
        for kernel in choices:
            try:
                layout = trials.layout(pattern, kernel)
            except ExactGrappaError:
                break
            unknowns = layout.unknowns(coils)
            if layout.warnings or sum(count**3 for count in unknowns) > _MOST_SOLVE_WORK:
                break
            if _signature(layout) != _signature(auto):
                yield kernel
                break


def _regularizations(
    trials: Trials, pattern: str, kernel: Kernel, leader: Candidate | None
) -> list[Candidate]:
    """Walk up or down by decades from the leader's, for as long as the cost falls."""
    start = _REGULARIZATIONS.index(leader.regularization if leader else _FIRST_REGULARIZATION)
    best = trials.run(pattern, kernel, _REGULARIZATIONS[start])
    tried = [best]
    directions = [_REGULARIZATIONS[start + 1 :], _REGULARIZATIONS[:start][::-1]]
    if leader and best.cost > _HOPELESS * leader.cost:
        # Only what lowers the larger part.
        directions = [directions[best.cost**2 > 2 * NOISE_PRICE * best.noise**2]]
    for steps in directions:
        for regularization in steps:
            tried.append(trials.run(pattern, kernel, regularization))
            if not tried[-1].cost < _WORTHWHILE * best.cost:
                break
            best = tried[-1]
        if best is not tried[0]:
            break
    return tried


def _search(
    trials: Trials,
    layouts: dict[str, KernelLayout],
    kernel: Kernel,
    regularization: Weight | None,
    coils: int,
    progress: Progress,
) -> list[Candidate]:
    """Try every pattern. A kernel or a regularization that is given is not searched."""
    tried: list[Candidate] = []
    # The simplest patterns are quick and tend to be good, so they show the others where to start.
    for done, pattern in enumerate(sorted(layouts, key=lambda p: len(layouts[p].neighbourhoods))):
        progress("patterns", done, len(layouts))
        if regularization is None:
            leader = min(tried, key=lambda candidate: candidate.cost, default=None)
            tried += _regularizations(trials, pattern, kernel, leader)
        else:
            tried.append(trials.run(pattern, kernel, regularization))
    progress("patterns", len(layouts), len(layouts))
    ranked = _round(trials, tried).best_of_each_pattern()
    contenders = [c for c in ranked if not kernel and c.cost <= _CONTENDING * ranked[0].cost]
    for done, best in enumerate(contenders, 1):
        for other in _other_kernels(trials, best.pattern, layouts[best.pattern], coils):
            tried.append(trials.run(best.pattern, other, best.regularization))
        progress("kernels", done, len(contenders))
    return tried


def _layouts(
    trials: Trials, acceleration: float, kernel: Kernel
) -> tuple[dict[str, KernelLayout], dict[str, str]]:
    """Return the layout of each pattern that can be reconstructed, and why the others cannot."""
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


def _exact(trials: Trials, best: Candidate) -> tuple[Candidate, NoiseMaps, list[Diagnostic]]:
    """Fit a candidate as `replay` would: on all of the ACS, and with maps for every voxel."""
    survey, settings = trials.survey, trials.settings(best.kernel, best.regularization)
    fitted = survey.fit(best.pattern, settings, survey.planned_calibration())
    maps = exact_maps(fitted.model)
    g, noise = figures(maps, survey.inside, survey.signal)
    return replace(best, g=g, noise=noise), maps, list(fitted.weights.warnings)


def check_acceleration(acceleration: float) -> None:
    """Refuse an acceleration that cannot be planned."""
    if not 1.1 <= acceleration <= MOST_ACCELERATION:
        raise UsageError(f"--acceleration must be from 1.1 to {MOST_ACCELERATION}")


def make_plan(
    survey: Survey,
    acceleration: float,
    context: Context,
    all_coils: bool = False,
    progress: Progress | None = None,
) -> Plan:
    """Rank the patterns of an acceleration. The context's settings are held fixed."""
    settings, warnings = parse_settings(context.properties), []
    regularization: Weight | None = settings.regularization
    if (given := "regularization" in context.properties) and regularization is None:
        regularization = "auto"
    matrix = np.array(survey.support.shape)
    ample = _AMPLE_ACS[2 if len(survey.support) > 1 else 1]
    if thin := (survey.calibration.block.mask.shape < np.minimum(ample, matrix // 2)).any():
        # A search would trust the held-out error.
        regularization = DEFAULT_REGULARIZATION if regularization is None else regularization
        warnings.append(
            warning(
                "plan-thin-acs",
                f"the calibration region has fewer than {ample} lines along an axis: the true "
                "aliasing may be many times the held-out error, so regularization is not searched",
            )
        )
    few = max(_SCREENING_COILS, math.ceil(_SCREENING_COILS_PER_R * acceleration))
    final = first = Trials(survey, survey.coils)
    if survey.coils > 4 * few / 3 and not all_coils:
        first = Trials(survey.compressed(few), survey.coils)

    tell = progress or (lambda *_: None)
    layouts, refused = _layouts(first, acceleration, settings.kernel)
    tried = _search(first, layouts, settings.kernel, regularization, survey.coils, tell)
    rounds = [_round(first, tried)]
    if final is not first:
        finalists, retried = rounds[0].best_of_each_pattern()[:_FINALISTS], []
        for done, each in enumerate(finalists, 1):
            if each.cost <= _CONTENDING * finalists[0].cost:
                retried.append(final.run(each.pattern, each.kernel, each.regularization))
            tell("all coils", done, len(finalists))
        rounds.append(_round(final, retried))
    best = rounds[-1].candidates[0]
    winner, maps, own = _exact(final, best)
    with_auto = winner
    if regularization != "auto":
        with_auto, *_ = _exact(final, final.run(best.pattern, best.kernel, "auto"))
    # The held-out error is too rough to overrule the default by a little, or with a thin ACS.
    keep = given or (not thin and with_auto.cost > _CONTENDING * winner.cost)
    recommended = winner if keep else with_auto
    if recommended.detail < ENOUGH_DETAIL:
        own.append(
            warning(
                "plan-loses-detail",
                f"the recommended protocol keeps only {recommended.detail:.0%} of the fine detail; "
                "a lower acceleration or a larger calibration region would keep more",
            )
        )
    warnings += own
    context.diagnostics.extend(warnings)
    return Plan(
        survey, acceleration, rounds, refused, winner, maps, with_auto, recommended, warnings
    )
