"""`exact-grappa replay`: run raw scans from files through a chain, and write their results.

One scan with one output file runs in this process, through `hosts/replay.py`. Anything else is a
batch, which `hosts/batch/` runs. A scan that fails does not stop the rest of its batch.
"""

import os
import sys
import time
from collections.abc import Collection, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import (
    SCAN_FORMATS,
    Assignments,
    ChainName,
    Force,
    NoiseFile,
    SequenceFile,
    chosen_chain,
)
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import Diagnostic, note
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.hosts.batch.jobs import Workers
    from exact_grappa.hosts.chain import Chain


def command(
    inputs: Annotated[list[Path], Argument(metavar="SCAN...", help=f"Raw scans: {SCAN_FORMATS}")],
    output: Annotated[
        str,
        Option(
            "--output",
            "-o",
            metavar="RESULT.h5",
            help="The result. With several scans, or a final /, a folder that gets one for each.",
        ),
    ],
    chain: ChainName = "exact_grappa",
    assignments: Assignments = None,
    noise: NoiseFile = None,
    sequence: SequenceFile = None,
    force: Force = False,
    resume: Annotated[
        bool, Option("--resume", help="Skip the scans whose output is finished.")
    ] = False,
    jobs: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Scans to run at once on this machine; they share cores."),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Run on a Dask cluster that shares this file system."),
    ] = None,
) -> None:
    """Reconstruct scans: write the image, exact g and the noise map."""
    start = time.perf_counter()
    if resume and force:
        raise UsageError("--resume keeps finished outputs and --force replaces them; choose one")
    if jobs and scheduler is not None:
        raise UsageError("--jobs is for this machine; a --scheduler sets its own number")
    if not output:
        raise UsageError("-o is empty; give a file or a folder to write to")
    loaded_chain = chosen_chain(chain, assignments)
    target = Path(output)
    protected = [Path(chain)]  # Like the scans, these inputs must never be replaced by an output.
    protected += [path for path in (noise, sequence) if path]
    # A shell pattern that happens to match one file must behave as it does for two.
    names_a_folder = output.endswith(("/", os.sep)) or target.is_dir()
    writes_a_folder = names_a_folder or len(inputs) > 1
    if not names_a_folder:
        check_suffix(target, ".h5")

    if writes_a_folder or resume or scheduler is not None:
        from exact_grappa.hosts.batch.jobs import name_outputs, still_to_do

        outputs = name_outputs(inputs, target) if writes_a_folder else {inputs[0]: target}
        unfinished = still_to_do(outputs, protected, force, resume)
        workers = _workers(jobs, scheduler)
        failures = _replay_batch(unfinished, loaded_chain, noise, sequence, force, workers)
        _conclude_batch(unfinished, failures, skipped=len(outputs) - len(unfinished))
    else:
        from exact_grappa.hosts.replay import read_noise, replay_file

        with progress_bars() as bars:
            summary = replay_file(
                inputs[0],
                target,
                loaded_chain,
                report,
                noise=read_noise(noise) if noise else None,
                sequence=sequence,
                force=force,
                protected=protected,
                progress=bars,
            )
        print(f"{_contents(target, summary.counts)} in {time.perf_counter() - start:.1f} s")
        if summary.figures:
            print(f"in the object: {summary.figures}")

    if not writes_a_folder and not target.suffix:
        report(
            note(
                "output-is-file",
                f"there was one scan, so {quoted(target, 300)} is a file, not a folder; "
                "end -o with / to get a folder",
            )
        )


def _workers(jobs: int | None, scheduler: str | None) -> "Workers":
    """Return the function that runs a batch's scans: on a Dask cluster, or on this machine."""
    if scheduler is not None:
        from exact_grappa.hosts.batch.dask_workers import run_on_cluster

        return partial(run_on_cluster, scheduler, report)
    from exact_grappa.hosts.batch.local_workers import run_locally

    return partial(run_locally, 1 if jobs is None else jobs)


def _replay_batch(
    outputs: dict[Path, Path],
    chain: "Chain",
    noise: Path | None,
    sequence: Path | None,
    force: bool,
    workers: "Workers",
) -> dict[Path, str | None]:
    """Replay each scan into its output, and print a line as each one ends.

    Returns:
        The error message of each scan that failed, by the scan's path.
    """
    from exact_grappa.hosts.batch.jobs import replay_many

    failures = {}
    outcomes = replay_many(outputs, chain, noise, force, workers, sequence)
    with progress_bars() as bars, closing(outcomes):
        if bars:
            bars("scans", 0, len(outputs))
        for done, (scan, outcome) in enumerate(outcomes, 1):
            for diagnostic in outcome.notes:
                text = f"{_printable(scan)}: {diagnostic}"
                report(Diagnostic(diagnostic.code, text, diagnostic.level))
            if outcome.result:
                line = _contents(outcome.result, outcome.summary.counts)
                if outcome.summary.figures:
                    line += f"; {outcome.summary.figures}"
            else:
                line = f"{_printable(scan)}: failed"
                failures[scan] = outcome.error
            print(f"[{done}/{len(outputs)}] {line}", file=sys.stderr)
            if bars:
                bars("scans", done, len(outputs))
    return failures


def _conclude_batch(
    scans: Collection[Path], failures: dict[Path, str | None], skipped: int
) -> None:
    """Print the totals, and raise an error that lists any failures in the order of `scans`."""
    print(f"{len(scans) - len(failures)} written, {skipped} skipped, {len(failures)} failed")
    if failures:
        sys.stdout.flush()  # In a log of both streams, the totals then come before the error.
        lines = [f"  {_printable(scan)}: {failures[scan]}" for scan in scans if scan in failures]
        raise ExactGrappaError("\n".join(["these scans failed:", *lines]))


def _contents(output: Path, image_counts: Mapping[int, int]) -> str:
    """Describe a result file in one line, given the number of images in each numbered series."""
    from exact_grappa.mrd.images import SERIES

    names_by_count: dict[int, list[str]] = {}
    for series_number, count in sorted(image_counts.items()):
        name = SERIES[series_number].name if series_number in SERIES else str(series_number)
        names_by_count.setdefault(count, []).append(name)
    parts = [f"{count} x {', '.join(names)}" for count, names in names_by_count.items()]
    return f"{_printable(output)}: {'; '.join(parts)}"


def _printable(path: Path) -> str:
    """Return a path as it is, or quoted and escaped if it holds control characters."""
    return str(path) if str(path).isprintable() else quoted(path, 300)
