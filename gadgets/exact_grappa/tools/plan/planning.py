"""Make a plan from a survey: search for the best protocol, and recommend its settings.

A scan with many coils is *screened* on fewer, virtual coils, and only the best patterns are tried
again on all. The *winner* is the candidate of least cost. It is fitted as `replay` would fit it,
once with its own regularization and once with `auto`, and one of the two is recommended.
"""

import math
from dataclasses import dataclass

import numpy as np

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import UsageError
from exact_grappa.common.settings import DEFAULT_REGULARIZATION, parse_settings
from exact_grappa.common.threads import Progress
from exact_grappa.core.propagation.linear import NoiseMaps
from exact_grappa.tools.plan.candidate import (
    ENOUGH_DETAIL,
    Candidate,
    RegularizationSetting,
    Round,
)
from exact_grappa.tools.plan.search import (
    CONTENDING_COST,
    possible_patterns,
    retry_finalists,
    search_patterns,
)
from exact_grappa.tools.plan.survey import Survey
from exact_grappa.tools.plan.trials import Trials

_LEAST_ACCELERATION, _MOST_ACCELERATION = 1.1, 16
"""The range that can be planned. Below it, hardly a line is left out. Above it, there are ever more
lattices to try, which few coil sets could unfold."""
_SCREENING_COILS = 12
"""The fewest virtual coils to screen on. Fewer would be quicker, and rank the patterns less as all
the coils do."""
_SCREENING_COILS_PER_R = 3
"""A high acceleration R needs more channels to unfold, so it is screened on this many times R."""
_AMPLE_ACS_SIDE_2D, _AMPLE_ACS_SIDE_3D = 16, 12
"""Lines a side. In a smaller ACS no line resembles a missing one, and the held-out error is well
below the true aliasing. docs/how-to/plan.md has the comparison on simulated scans."""


@dataclass(frozen=True, eq=False)
class Plan:
    """The result of a search.

    Attributes:
        survey: The scan that the plan is based on.
        acceleration: The acceleration that was asked for, which leaves out the ACS.
        rounds: The trials of every pattern; then, if those were on virtual coils, the trials of
            the best few on all coils.
        refused: The reason against each pattern that cannot be reconstructed, by its name.
        winner: The candidate of least cost, with the g and the noise of `maps`.
        maps: The winner's maps, from all of the ACS and at every voxel.
        with_auto: The winner's pattern and kernel with `regularization=auto`, fitted likewise.
        recommended: Either `winner` or `with_auto`.
        warnings: What is doubtful about the plan.
    """

    survey: Survey
    acceleration: float
    rounds: list[Round]
    refused: dict[str, str]
    winner: Candidate
    maps: NoiseMaps
    with_auto: Candidate
    recommended: Candidate
    warnings: list[Diagnostic]


def check_acceleration(acceleration: float) -> None:
    """Refuse an acceleration that cannot be planned."""
    if not _LEAST_ACCELERATION <= acceleration <= _MOST_ACCELERATION:
        raise UsageError(
            f"--acceleration must be from {_LEAST_ACCELERATION} to {_MOST_ACCELERATION}"
        )


def make_plan(
    survey: Survey,
    acceleration: float,
    context: Context,
    all_coils: bool,
    progress: Progress | None,
) -> Plan:
    """Rank the sampling patterns of one acceleration, and recommend a protocol.

    Args:
        survey: The ACS, the noise and the object to plan for.
        acceleration: That of the patterns, without the ACS.
        context: The scan's settings. A kernel or a regularization among them is held fixed. The
            plan's warnings are added to its diagnostics.
        all_coils: Whether to try every candidate on all coils, without screening.
        progress: Is told of each step of the search, if given.
    """
    if progress is None:
        progress = _ignore_progress
    kernel = parse_settings(context.properties).kernel
    given_regularization = _given_regularization(context)
    acs_is_thin = _acs_is_thin(survey)
    regularization = given_regularization
    if regularization is None and acs_is_thin:
        regularization = DEFAULT_REGULARIZATION  # A search would trust the held-out error.

    trials = Trials(survey, survey.coils)
    screening = trials if all_coils else _screening_trials(trials, acceleration)
    layouts, refused = possible_patterns(screening, acceleration, kernel)
    rounds = [search_patterns(screening, layouts, kernel, regularization, progress)]
    if screening is not trials:
        rounds.append(retry_finalists(trials, rounds[0], progress))

    winner, maps, fit_warnings = trials.refit_in_full(rounds[-1].candidates[0])
    with_auto = _with_auto_regularization(trials, winner)
    # The held-out error is too rough to overrule the default by a little, or with a thin ACS.
    clearly_beats_auto = not acs_is_thin and with_auto.cost > CONTENDING_COST * winner.cost
    recommended = winner if given_regularization is not None or clearly_beats_auto else with_auto

    warnings = [_thin_acs_warning(survey)] if acs_is_thin else []
    warnings += fit_warnings
    if recommended.detail < ENOUGH_DETAIL:
        warnings.append(_lost_detail_warning(recommended))
    context.diagnostics.extend(warnings)
    return Plan(
        survey, acceleration, rounds, refused, winner, maps, with_auto, recommended, warnings
    )


def _ignore_progress(label: str, done: int, total: int) -> None:
    pass


def _given_regularization(context: Context) -> RegularizationSetting | None:
    """Return the regularization that the user set, if any. `Settings` has None for `auto` too."""
    if "regularization" not in context.properties:
        return None
    weight = parse_settings(context.properties).regularization
    return "auto" if weight is None else weight


def _ample_acs_side(survey: Survey) -> int:
    return _AMPLE_ACS_SIDE_3D if survey.is_3d else _AMPLE_ACS_SIDE_2D


def _acs_is_thin(survey: Survey) -> bool:
    """Say whether the ACS is too small for a held-out error. Half of an axis is always enough."""
    enough_lines = np.minimum(_ample_acs_side(survey), np.array(survey.support.shape) // 2)
    return bool((np.array(survey.calibration.block.mask.shape) < enough_lines).any())


def _screening_trials(trials: Trials, acceleration: float) -> Trials:
    """Return trials on virtual coils, or `trials` itself unless that saves over a quarter."""
    survey = trials.survey
    virtual_coils = max(_SCREENING_COILS, math.ceil(_SCREENING_COILS_PER_R * acceleration))
    if virtual_coils >= 3 / 4 * survey.coils:
        return trials
    return Trials(survey.compressed(virtual_coils), survey.coils)


def _with_auto_regularization(trials: Trials, winner: Candidate) -> Candidate:
    """Return the winner's pattern and kernel with `regularization=auto`, fitted in full."""
    if winner.regularization == "auto":
        return winner
    with_auto, _, _ = trials.refit_in_full(trials.run(winner.pattern, winner.kernel, "auto"))
    return with_auto


def _thin_acs_warning(survey: Survey) -> Diagnostic:
    return warning(
        "plan-thin-acs",
        f"the calibration region has fewer than {_ample_acs_side(survey)} lines along an axis: the "
        "true aliasing may be many times the held-out error, so regularization is not searched",
    )


def _lost_detail_warning(recommended: Candidate) -> Diagnostic:
    return warning(
        "plan-loses-detail",
        f"the recommended protocol keeps only {recommended.detail:.0%} of the fine detail; "
        "a lower acceleration or a larger calibration region would keep more",
    )
