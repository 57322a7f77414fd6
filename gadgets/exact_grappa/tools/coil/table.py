"""The figures of a verdict as the rows of `coil.csv`, and as lines for the terminal."""

from exact_grappa.formats.results.table import Row
from exact_grappa.tools.coil.verdict import Trial, Verdict


def table_rows(verdict: Verdict) -> list[Row]:
    """Return a row for each method and pattern. One that cannot be unfolded has no figures."""
    return [_row(trial, verdict) for trial in (*verdict.sense, *verdict.grappa)]


def _row(trial: Trial, verdict: Verdict) -> Row:
    unfolded = trial.unfolded
    mean, percentile_95, largest = unfolded.g if unfolded else (None, None, None)
    return {
        "method": trial.method,
        "pattern": trial.pattern.name,
        "g_mean": mean,
        "g_95": percentile_95,
        "g_max": largest,
        "response_mean": unfolded.response if unfolded else None,
        "effective_acceleration": unfolded.acceleration if unfolded else None,
        "covers": verdict.covers,
        "voxels": verdict.voxels,
        "noise_source": verdict.noise_source,
        "remark": "" if unfolded else f"cannot unfold: {trial.failure}",
    }


def summary_lines(verdict: Verdict) -> list[str]:
    """Return the table as aligned text."""
    width = max(len("pattern"), *(len(trial.pattern.name) for trial in verdict.sense))
    lines = [
        f"Figures of {verdict.covers}:",
        f"method  {'pattern':{width}}  R_eff  g mean  g 95 %   g max  response",
    ]
    for trial in (*verdict.sense, *verdict.grappa):
        line = f"{trial.method.upper():6}  {trial.pattern.name:{width}}"
        if trial.unfolded is None:
            line += f"  cannot unfold: {trial.failure}"
        else:
            line += f"{trial.unfolded.acceleration:7.2f}"
            line += "".join(f"{figure:8.2f}" for figure in trial.unfolded.g)
            if trial.unfolded.response is not None:
                line += f"{trial.unfolded.response:10.2f}"
        lines.append(line)
    return lines
