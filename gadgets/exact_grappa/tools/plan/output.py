"""Present the result of `exact-grappa plan`: as tables, as JSON and as a picture.

A *candidate* is one sampling pattern with one kernel and one regularization. Its *held-out error*
is its aliasing, measured on ACS data that its weights were not fitted to, and its *detail* is the
share of the outer lines' signal that it keeps. Its *cost* combines both with its noise, and the
*winner* has the least cost. A *round* holds the candidates that were tried on the same channels.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from exact_grappa.common.settings import as_text
from exact_grappa.tools.plan.search import Plan, Round
from exact_grappa.tools.plan.trials import ENOUGH_DETAIL, Candidate
from exact_grappa.version import VERSION

# Matplotlib is slow to import, so each function that draws imports what it needs.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_SORT_KEYS: dict[str, Callable[[Candidate], float]] = {
    "cost": lambda candidate: candidate.cost,
    "error": lambda candidate: candidate.error,
    "g": lambda candidate: candidate.g.mean,
    "g95": lambda candidate: candidate.g.percentile_95,
}
"""The figure that each value of `--sort` orders a table by."""
_LEFT_ALIGNED_COLUMNS = ("pattern", "kernel")
"""These hold names. The other columns hold numbers, and are aligned on the right."""
_MARKERS = "os^v"
"""The picture has ten colours for the patterns. Each further ten patterns take the next marker."""
_BEST_STYLE = {"markersize": 9, "linewidth": 0}
"""How the picture draws the best candidate of a pattern."""
_CURVE_STYLE = {"markersize": 3, "linewidth": 1}
"""How the picture draws the candidates that differ only in their regularization."""


def as_lines(plan: Plan, order: str, everything: bool) -> Iterator[str]:
    """Yield the lines to print: a table for each round, then the winner and the recommendation.

    Args:
        plan: The result of the search.
        order: What the rounds' tables are sorted by: "cost", "error", "g" or "g95".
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
        yield from _table(sorted(listed, key=_SORT_KEYS[order]))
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
        f"Recommended: {recommended.pattern}, with --set kernel={_kernel_setting(recommended)} "
        f"--set regularization={_regularization_setting(recommended)}"
    )


def _kernel_setting(candidate: Candidate) -> str:
    return "auto" if candidate.kernel is None else as_text(candidate.kernel)


def _regularization_setting(candidate: Candidate) -> str:
    return "auto" if candidate.regularization == "auto" else f"{candidate.regularization:g}"


def _table_row(candidate: Candidate) -> dict[str, str]:
    """Return the text of each cell, under the heading of its column."""
    return {
        "pattern": candidate.pattern,
        "kernel": _kernel_setting(candidate),
        "regularization": _regularization_setting(candidate),
        "R_eff": f"{candidate.acceleration:.2f}",
        "g mean": f"{candidate.g.mean:.2f}",
        "g 95 %": f"{candidate.g.percentile_95:.2f}",
        "noise %": f"{100 * candidate.noise:.2f}",
        "held-out %": f"{100 * candidate.aliasing:.2f}",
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
        "kernel": _kernel_setting(candidate),
        "window": as_text(candidate.kernel_size),
        "regularization": candidate.regularization,
        "lines": candidate.lines,
        "effective_acceleration": candidate.acceleration,
        "g_mean": candidate.g.mean,
        "g_95": candidate.g.percentile_95,
        "noise": candidate.noise,
        "held_out_error": candidate.aliasing,
        "error": candidate.error,
        "detail": candidate.detail,
        "cost": candidate.cost,
    }


def draw_plan(path: Path, plan: Plan) -> None:
    """Write a PNG of the candidates and of the winner.

    On the left are the mean g and the detail of the first round's candidates, each against the
    held-out error. On the right are the winner's mask and one plane of its g map.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7.5), layout="constrained")
    (g_panel, mask_panel), (detail_panel, map_panel) = figure.subplots(2, 2, width_ratios=(1.6, 1))
    detail_panel.sharex(g_panel)
    best_markers = _plot_candidates(g_panel, detail_panel, plan.rounds[0])
    _label_candidate_panels(g_panel, detail_panel, plan)
    _add_legends(figure, best_markers)
    _draw_winner(figure, mask_panel, map_panel, plan)
    figure.savefig(path, format="png", dpi=110)


def _plot_candidates(g_panel: "Axes", detail_panel: "Axes", search_round: Round) -> list["Line2D"]:
    """Plot a curve for each pattern and kernel. Return the marker of each pattern's best."""
    from matplotlib import colormaps

    def plot(candidates: list[Candidate], **style: Any) -> "Line2D":
        errors = [100 * candidate.aliasing for candidate in candidates]
        detail_panel.plot(errors, [100 * candidate.detail for candidate in candidates], **style)
        (line,) = g_panel.plot(errors, [candidate.g.mean for candidate in candidates], **style)
        return line

    best_markers = []
    colours = colormaps["tab10"]
    for rank, best in enumerate(search_round.best_of_each_pattern()):
        marker_index, colour_index = divmod(rank, colours.N)
        pattern_style = {
            "color": colours(colour_index),
            "marker": _MARKERS[marker_index % len(_MARKERS)],
        }
        same_pattern = [
            candidate for candidate in search_round.candidates if candidate.pattern == best.pattern
        ]
        for kernel in {candidate.kernel for candidate in same_pattern}:
            curve = [candidate for candidate in same_pattern if candidate.kernel == kernel]
            curve.sort(key=lambda candidate: candidate.regularization)
            plot(curve, **_CURVE_STYLE, **pattern_style)
        best_markers.append(plot([best], label=best.pattern, **_BEST_STYLE, **pattern_style))
    return best_markers


def _label_candidate_panels(g_panel: "Axes", detail_panel: "Axes", plan: Plan) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    detail_panel.axhline(100 * ENOUGH_DETAIL, color="gray", linestyle=":")
    detail_panel.set(xlabel="held-out error, % of the image", ylabel="fine detail kept, %")
    g_panel.set(
        ylabel="mean g in the object",
        title=f"R = {plan.acceleration:g}, on {plan.rounds[0].coils} channels",
        yscale="log",
    )
    # g seldom spans a decade, so the logarithmic axis needs plain labels within one.
    g_panel.yaxis.set(
        major_locator=LogLocator(subs=(1, 1.2, 1.5, 2, 3, 5, 7)),
        major_formatter="{x:g}",
        minor_formatter=NullFormatter(),
    )


def _add_legends(figure: "Figure", best_markers: list["Line2D"]) -> None:
    """Add one legend for the patterns' colours, and one for the kinds of marker and line."""
    from matplotlib.lines import Line2D

    figure.legend(handles=best_markers, loc="outside left upper", frameon=False, title="best first")
    styles: dict[str, dict[str, Any]] = {
        "a pattern's best": {**_BEST_STYLE, "marker": "o"},
        "another kernel or\nregularization": {**_CURVE_STYLE, "marker": "o", "linewidth": 0},
        "one kernel, by decades\nof regularization": _CURVE_STYLE,
        "less detail than this\nraises the cost": {"linestyle": ":"},
    }
    examples = [Line2D([], [], color="gray", label=text, **style) for text, style in styles.items()]
    figure.legend(handles=examples, loc="outside left lower", frameon=False)


def _draw_winner(figure: "Figure", mask_panel: "Axes", map_panel: "Axes", plan: Plan) -> None:
    """Draw the winner's mask, and its g inside the object."""
    survey, winner = plan.survey, plan.winner
    as_square: dict[str, Any] = {
        "origin": "lower",
        "extent": (0, 1, 0, 1),
        "interpolation": "nearest",
    }
    mask_panel.imshow(survey.sampling(winner.pattern).mask, cmap="gray", vmin=0, **as_square)
    mask_panel.set(title=winner.pattern, xlabel="ky", ylabel="kz", xticks=[], yticks=[])

    gfactor = np.ma.masked_where(~survey.inside, plan.maps.gfactor)
    is_2d = len(gfactor) == 1
    if is_2d:
        plane = gfactor[0].T
    else:
        x_with_most_object = survey.inside.sum(axis=(0, 1)).argmax()
        plane = gfactor[..., x_with_most_object]
    figure.colorbar(map_panel.imshow(plane, cmap="viridis", **as_square), shrink=0.7, label="g")
    map_panel.set(
        title=f"Its exact g, with regularization {_regularization_setting(winner)}",
        xlabel="y",
        ylabel="x" if is_2d else "z",
        xticks=[],
        yticks=[],
    )
