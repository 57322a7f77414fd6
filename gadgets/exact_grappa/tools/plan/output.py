"""Present the result of `exact-grappa plan`: as tables and as JSON.

A *candidate* is one sampling pattern with one kernel and one regularization. Its *held-out error*
is its aliasing, measured on ACS data that its weights were not fitted to, and its *detail* is the
share of the outer lines' signal that it keeps. Its *cost* combines both with its noise, and the
*winner* has the least cost. A *round* holds the candidates that were tried on the same channels.
"""

from collections.abc import Iterator

import numpy as np

from exact_grappa.common.settings import as_text
from exact_grappa.tools.plan.candidate import Candidate
from exact_grappa.tools.plan.order import Order
from exact_grappa.tools.plan.planning import Plan
from exact_grappa.version import VERSION

_LEFT_ALIGNED_COLUMNS = ("pattern", "kernel")
"""These hold names. The other columns hold numbers, and are aligned on the right."""


def as_lines(plan: Plan, order: Order, everything: bool) -> Iterator[str]:
    """Yield the lines to print: a table for each round, then the winner and the recommendation.

    Args:
        plan: The result of the search.
        order: The column that the rounds' tables are sorted by.
        everything: Whether to list every candidate, and not only the best of each pattern.
    """
    survey = plan.survey
    matrix = " x ".join(str(size) for size in reversed(survey.grid.shape))
    acs_z, acs_y = survey.calibration.block.mask.shape
    yield (
        f"R = {plan.acceleration:g} at {matrix}, {survey.coils} coils, "
        f"{acs_y} x {acs_z} calibration lines, noise from {survey.noise_source}"
    )
    for search_round in plan.rounds:
        yield ""
        if search_round.coils < survey.coils:
            yield f"Every pattern, on {search_round.coils} virtual coils for speed:"
        elif len(plan.rounds) > 1:
            yield f"The best of those, on all {search_round.coils} coils:"
        listed = search_round.candidates if everything else search_round.best_of_each_pattern()
        yield from _table(sorted(listed, key=order.sort_key))
    for pattern, reason in plan.refused.items():
        yield f"{pattern} is left out: {reason}"

    yield ""
    yield "The winner, with its exact g from every voxel of the object:"
    winners = [plan.winner]
    if plan.with_auto != plan.winner:
        winners.append(plan.with_auto)
    yield from _table(winners)

    recommended = plan.recommended
    yield ""
    yield (
        f"Recommended: {recommended.pattern}, with --set kernel={_kernel_text(recommended)} "
        f"--set regularization={regularization_text(recommended)}"
    )


def _kernel_text(candidate: Candidate) -> str:
    return "auto" if candidate.kernel is None else as_text(candidate.kernel)


def regularization_text(candidate: Candidate) -> str:
    """Return the candidate's regularization as `--set` takes it."""
    return "auto" if candidate.regularization == "auto" else f"{candidate.regularization:g}"


def _table_row(candidate: Candidate) -> dict[str, str]:
    """Return the text of each cell, under the heading of its column."""
    return {
        "pattern": candidate.pattern,
        "kernel": _kernel_text(candidate),
        "regularization": regularization_text(candidate),
        "R_eff": f"{candidate.acceleration:.2f}",
        "g mean": f"{candidate.g.mean:.2f}",
        "g 95 %": f"{candidate.g.percentile_95:.2f}",
        "response": f"{candidate.response:.2f}",
        "noise %": f"{100 * candidate.noise:.2f}",
        "held-out %": f"{100 * candidate.held_out_error:.2f}",
        "error %": f"{100 * candidate.error:.2f}",
        "detail %": f"{100 * candidate.detail:.0f}",
        "cost": f"{100 * candidate.cost:.2f}",
    }


def _table(candidates: list[Candidate]) -> Iterator[str]:
    """Yield a line of headings, and a line for each of one or more candidates."""
    rows = [_table_row(candidate) for candidate in candidates]
    columns = []
    for heading in rows[0]:
        cells = [heading, *(row[heading] for row in rows)]
        width = max(len(cell) for cell in cells)
        align = str.ljust if heading in _LEFT_ALIGNED_COLUMNS else str.rjust
        columns.append([align(cell, width) for cell in cells])
    for line in zip(*columns, strict=True):
        yield "  ".join(line)


def as_json(plan: Plan) -> dict[str, object]:
    """Return every candidate's figures, and the winner's mask, ready for `json.dumps`.

    Sizes are in the scanner's order, the readout first. The mask is a string for each kz, with 1
    for each ky line to acquire and 0 for the others.
    """
    survey = plan.survey
    mask = survey.sampling(plan.winner.pattern).mask
    mask_rows = ["".join(row) for row in np.where(mask, "1", "0")]
    rounds = [
        {
            "coils": search_round.coils,
            "candidates": [_json_record(candidate) for candidate in search_round.candidates],
        }
        for search_round in plan.rounds
    ]
    return {
        "version": VERSION,
        "acceleration": plan.acceleration,
        "matrix": survey.grid.shape[::-1],
        "coils": survey.coils,
        "calibration": survey.calibration.block.mask.shape[::-1],
        "noise_source": survey.noise_source,
        "winner": _json_record(plan.winner) | {"mask": mask_rows},
        "winner_with_auto": _json_record(plan.with_auto),
        "recommended_regularization": plan.recommended.regularization,
        "rounds": rounds,
        "refused": plan.refused,
        "warnings": [str(warning) for warning in plan.warnings],
    }


def _json_record(candidate: Candidate) -> dict[str, object]:
    return {
        "pattern": candidate.pattern,
        "kernel": _kernel_text(candidate),
        "window": as_text(candidate.kernel_size),
        "regularization": candidate.regularization,
        "lines": candidate.lines,
        "effective_acceleration": candidate.acceleration,
        "g_mean": candidate.g.mean,
        "g_95": candidate.g.percentile_95,
        "response": candidate.response,
        "noise": candidate.noise,
        "held_out_error": candidate.held_out_error,
        "error": candidate.error,
        "detail": candidate.detail,
        "cost": candidate.cost,
    }
