"""A plan as a table, as JSON and as a picture."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from exact_grappa.common.settings import as_text
from exact_grappa.tools.plan.search import Plan
from exact_grappa.tools.plan.trials import ENOUGH_DETAIL, Candidate
from exact_grappa.version import VERSION

ORDERS: dict[str, Callable[[Candidate], float]] = {
    "cost": lambda candidate: candidate.cost,
    "error": lambda candidate: candidate.error,
    "g": lambda candidate: candidate.g.mean,
    "g95": lambda candidate: candidate.g.percentile_95,
}
_HEADINGS = (
    *("pattern", "kernel", "regularization", "R_eff", "g mean", "g 95 %"),
    *("noise %", "held-out %", "error %", "detail %", "cost"),
)


def _kernel(candidate: Candidate) -> str:
    return as_text(candidate.kernel or "auto")


def _weight(candidate: Candidate) -> str:
    weight = candidate.regularization
    return weight if weight == "auto" else f"{weight:g}"


def _table(candidates: list[Candidate]) -> Iterator[str]:
    rows: list[tuple[str, ...]] = [_HEADINGS]
    for each in candidates:
        percentages = (100 * value for value in (each.noise, each.aliasing, each.error))
        numbers = (each.acceleration, each.g.mean, each.g.percentile_95, *percentages)
        texts = [f"{number:.2f}" for number in numbers]
        texts += [f"{100 * each.detail:.0f}", f"{100 * each.cost:.2f}"]
        rows.append((each.pattern, _kernel(each), _weight(each), *texts))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<>>>>>>>>>", widths, strict=True)
        yield "  ".join(f"{text:{side}{width}}" for text, side, width in cells)


def as_lines(plan: Plan, order: str, everything: bool) -> Iterator[str]:
    """Yield the tables: each pattern's best candidate, or with `everything` all that were tried."""
    survey, chosen = plan.survey, plan.recommended
    lines_z, lines_y = survey.calibration.acs.mask.shape
    yield (
        f"R = {plan.acceleration:g} at {' x '.join(map(str, survey.grid.shape[::-1]))}, "
        f"{survey.coils} coils, {lines_y} x {lines_z} calibration lines, noise from "
        f"{survey.noise_source}"
    )
    for each in plan.rounds:
        yield ""
        if each.coils < survey.coils:
            yield f"Every pattern, on {each.coils} virtual coils for speed:"
        elif len(plan.rounds) > 1:
            yield f"The best of those, on all {each.coils} coils:"
        shown = each.candidates if everything else each.best_of_each_pattern()
        yield from _table(sorted(shown, key=ORDERS[order]))
    for pattern, reason in plan.refused.items():
        yield f"{pattern} is left out: {reason}"
    yield ""
    yield "The winner, with its exact g from every voxel of the object:"
    yield from _table(list(dict.fromkeys([plan.winner, plan.with_auto])))
    yield ""
    yield (
        f"Recommended: {chosen.pattern}, with "
        f"--set kernel={_kernel(chosen)} --set regularization={_weight(chosen)}"
    )


def _record(candidate: Candidate) -> dict[str, object]:
    return {
        "pattern": candidate.pattern,
        "kernel": _kernel(candidate),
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


def as_json(plan: Plan) -> dict[str, object]:
    """Return every candidate, and the winner with its mask: a row of 0 and 1 for each kz."""
    survey = plan.survey
    mask = ["".join(row) for row in np.where(survey.sampling(plan.winner.pattern).mask, "1", "0")]
    return {
        "version": VERSION,
        "acceleration": plan.acceleration,
        "matrix": survey.grid.shape[::-1],
        "coils": survey.coils,
        "calibration": survey.calibration.acs.mask.shape[::-1],
        "noise_source": survey.noise_source,
        "winner": _record(plan.winner) | {"mask": mask},
        "winner_with_auto": _record(plan.with_auto),
        "recommended_regularization": plan.recommended.regularization,
        "rounds": [
            {"coils": each.coils, "candidates": list(map(_record, each.candidates))}
            for each in plan.rounds
        ],
        "refused": plan.refused,
        "warnings": [str(warning) for warning in plan.warnings],
    }


def draw_plan(path: Path, plan: Plan) -> None:
    """Draw each candidate's g and detail against its held-out error, and the winner, as PNG."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(12, 7.5), layout="constrained")
    (trade, lines), (detail, image) = figure.subplots(2, 2, width_ratios=(1.6, 1))
    detail.sharex(trade)
    first, survey, winner = plan.rounds[0], plan.survey, plan.winner

    def plot(candidates: list[Candidate], **style: Any) -> Line2D:
        errors = [100 * each.aliasing for each in candidates]
        detail.plot(errors, [100 * each.detail for each in candidates], **style)
        return trade.plot(errors, [each.g.mean for each in candidates], **style)[0]

    handles = []
    for rank, best in enumerate(first.best_of_each_pattern()):
        own = [candidate for candidate in first.candidates if candidate.pattern == best.pattern]
        style = {"color": colormaps["tab10"](rank % 10), "marker": "os^v"[rank // 10 % 4]}
        for kernel in {candidate.kernel for candidate in own}:
            curve = sorted((c for c in own if c.kernel == kernel), key=lambda c: c.regularization)
            plot(curve, markersize=3, linewidth=1, **style)
        handles.append(plot([best], markersize=9, linewidth=0, label=best.pattern, **style))
    detail.axhline(100 * ENOUGH_DETAIL, color="gray", linestyle=":")
    detail.set(xlabel="held-out error, % of the image", ylabel="fine detail kept, %")
    trade.set(ylabel="mean g in the object")
    trade.set(title=f"R = {plan.acceleration:g}, on {first.coils} channels", yscale="log")
    trade.yaxis.set(
        major_locator=LogLocator(subs=(1, 1.2, 1.5, 2, 3, 5, 7)),
        major_formatter="{x:g}",
        minor_formatter=NullFormatter(),
    )
    figure.legend(handles=handles, loc="outside left upper", frameon=False, title="best first")
    key: dict[str, dict[str, Any]] = {
        "a pattern's best": {"marker": "o", "markersize": 9, "linewidth": 0},
        "another kernel or\nregularization": {"marker": "o", "markersize": 3, "linewidth": 0},
        "one kernel, by decades\nof regularization": {"linewidth": 1},
        "less detail than this\nraises the cost": {"linestyle": ":"},
    }
    handles = [Line2D([], [], color="gray", label=text, **style) for text, style in key.items()]
    figure.legend(handles=handles, loc="outside left lower", frameon=False)

    square = {"origin": "lower", "extent": (0, 1, 0, 1), "interpolation": "nearest"}
    lines.imshow(survey.sampling(winner.pattern).mask, cmap="gray", vmin=0, **square)
    lines.set(title=winner.pattern, xlabel="ky", ylabel="kz", xticks=[], yticks=[])
    g = np.ma.masked_where(~survey.inside, plan.maps.gfactor)
    flat = len(g) == 1
    plane = g[0].T if flat else g[..., survey.inside.sum(axis=(0, 1)).argmax()]
    figure.colorbar(image.imshow(plane, cmap="viridis", **square), shrink=0.7, label="g")
    image.set(
        title=f"Its exact g, with regularization {_weight(winner)}",
        xlabel="y",
        ylabel="x" if flat else "z",
        xticks=[],
        yticks=[],
    )
    figure.savefig(path, format="png", dpi=110)
