"""Draw the result of `exact-grappa plan`: what each candidate trades for its g, and the winner.

A *candidate* is one sampling pattern with one kernel and one regularization. Its *held-out error*
is its aliasing, measured on ACS data that its weights were not fitted to. Its *detail* is the share
of the outer lines' signal that it keeps.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from exact_grappa.tools.plan.candidate import ENOUGH_DETAIL, Candidate, Round
from exact_grappa.tools.plan.output import regularization_text
from exact_grappa.tools.plan.planning import Plan

# Matplotlib is slow to import, so each function that draws imports what it needs.
if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_MARKERS = "os^v"
"""The picture has ten colours for the patterns. Each further ten patterns take the next marker."""
_BEST_STYLE = {"markersize": 9, "linewidth": 0}
"""How the picture draws the best candidate of a pattern."""
_CURVE_STYLE = {"markersize": 3, "linewidth": 1}
"""How the picture draws the candidates that differ only in their regularization."""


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
        errors = [100 * candidate.held_out_error for candidate in candidates]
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
        title=f"Its exact g, with regularization {regularization_text(winner)}\n"
        f"mean g {winner.g.mean:.2f}, mean response {winner.response:.2f}",
        xlabel="y",
        ylabel="x" if is_2d else "z",
        xticks=[],
        yticks=[],
    )
