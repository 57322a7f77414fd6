"""Present the numbers of the paper's experiments: as printed tables, as JSON, and as arrays."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from exact_grappa.tools.paper.experiments import PatternResult

_ROWS = {
    "acceleration": ("effective acceleration", "{:.2f}"),
    "mean_g": ("mean g in the object", "{:.3f}"),
    "g_95": ("95th percentile of g", "{:.3f}"),
    "bias": ("Monte Carlo: bias", "{:+.4%}"),
    "bias_error": ("  its standard error", "{:.4%}"),
    "spread": ("Monte Carlo: RMS error", "{:.3%}"),
    "expected_spread": ("  expected by chance", "{:.3%}"),
    "agrees": ("passes every test of verify", "{}"),
    "image_error": ("image error, relative RMS", "{:.1%}"),
    "estimated_gfactor_error": ("estimated noise: error of g", "{:+.1%}"),
    "estimated_noise_error": ("  of the noise map", "{:+.1%}"),
    "one_kernel_mean_error": ("image-space g, one kernel: mean", "{:+.1%}"),
    "one_kernel_worst_error": ("  worst voxel", "{:+.1%}"),
    "by_region_mean_error": ("image-space g, by region: mean", "{:+.1%}"),
    "by_region_worst_error": ("  worst voxel", "{:+.1%}"),
}
"""The rows of a table, in order: each figure's name in the JSON, then its label and its format."""
_LABEL_WIDTH = 32
"""Leaves a space after the longest label."""
_COLUMN_WIDTH = 13
"""Leaves two spaces before the longest name of a pattern."""


def table(results: Sequence[PatternResult]) -> Iterator[str]:
    """Yield the lines of one experiment's table, which has a column for each pattern.

    A figure that a pattern lacks is shown as a dash. A row that all patterns lack is left out.
    """
    columns = [_all_figures(result) for result in results]
    yield _table_line("", [result.name for result in results])
    for name, (label, template) in _ROWS.items():
        if any(name in column for column in columns):
            cells = [template.format(column[name]) if name in column else "-" for column in columns]
            yield _table_line(label, cells)


def write_figures(
    path: Path, about: Mapping[str, Any], experiments: Mapping[str, list[PatternResult]]
) -> None:
    """Write every number as JSON, by experiment and then by pattern.

    Args:
        path: The file to write.
        about: The version and the settings of the run, which come first in the file.
        experiments: The results of each experiment, under its name.
    """
    content = dict(about)
    for experiment, results in experiments.items():
        content[experiment] = {result.name: _json_record(result) for result in results}
    path.write_text(json.dumps(content, indent=2) + "\n")


def write_arrays(path: Path, experiments: Mapping[str, list[PatternResult]]) -> None:
    """Write the masks, maps and images as .npz, each under the name EXPERIMENT/PATTERN/ARRAY."""
    arrays = {
        f"{experiment}/{result.name}/{array_name}": values
        for experiment, results in experiments.items()
        for result in results
        for array_name, values in result.arrays.items()
    }
    with path.open("wb") as stream:  # Given a name, NumPy would add a suffix to it.
        np.savez(stream, **arrays)


def _all_figures(result: PatternResult) -> dict[str, Any]:
    """Return a pattern's own figures, and those of its Monte Carlo replicas if it had any."""
    figures = dict(result.figures)
    agreement = result.agreement
    if agreement:
        figures["bias"] = agreement.bias
        figures["bias_error"] = agreement.bias_error
        figures["spread"] = agreement.spread
        figures["expected_spread"] = agreement.expected_spread
        figures["agrees"] = agreement.passed
    return figures


def _json_record(result: PatternResult) -> dict[str, Any]:
    record = _all_figures(result)
    if result.agreement:
        record["tests"] = [asdict(finding) for finding in result.agreement.findings]
    return record


def _table_line(label: str, cells: list[str]) -> str:
    return label.ljust(_LABEL_WIDTH) + "".join(cell.rjust(_COLUMN_WIDTH) for cell in cells)
