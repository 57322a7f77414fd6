"""`exact-grappa replay`."""

import os
import sys
import time
from collections.abc import Mapping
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
    chosen_chain,
)
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import Diagnostic, note
from exact_grappa.common.errors import ExactGrappaError, UsageError, quoted

if TYPE_CHECKING:
    from exact_grappa.hosts.batch.jobs import Workers
    from exact_grappa.hosts.chain import Chain


def _shown(path: Path) -> str:
    return str(path) if str(path).isprintable() else quoted(path, 300)


def _summary(output: Path, counts: Mapping[int, int]) -> str:
    from exact_grappa.mrd.images import SERIES

    names: dict[int, list[str]] = {}
    for number, count in sorted(counts.items()):
        names.setdefault(count, []).append(SERIES[number].name if number in SERIES else str(number))
    parts = (f"{count} x {', '.join(series)}" for count, series in names.items())
    return f"{_shown(output)}: {'; '.join(parts)}"


def _workers(jobs: int | None, scheduler: str | None) -> "Workers":
    if scheduler is not None:
        from exact_grappa.hosts.batch.dask_workers import run_on_cluster

        return partial(run_on_cluster, scheduler, report)
    from exact_grappa.hosts.batch.local_workers import run_locally

    return partial(run_locally, jobs or 1)


def _replay_many(
    outputs: dict[Path, Path],
    skipped: int,
    chain: "Chain",
    noise: Path | None,
    force: bool,
    workers: "Workers",
) -> None:
    from exact_grappa.hosts.batch.jobs import replay_many

    failures = {}
    outcomes = replay_many(outputs, chain, noise, force, workers)
    with progress_bars() as bars, closing(outcomes):
        if bars:
            bars("scans", 0, len(outputs))
        for done, (source, outcome) in enumerate(outcomes, 1):
            for found in outcome.notes:
                report(Diagnostic(found.code, f"{_shown(source)}: {found}", found.level))
            if outcome.result:
                line = _summary(outcome.result, outcome.counts)
            else:
                line, failures[source] = f"{_shown(source)}: failed", outcome.error
            print(f"[{done}/{len(outputs)}] {line}", file=sys.stderr)
            if bars:
                bars("scans", done, len(outputs))
    print(f"{len(outputs) - len(failures)} written, {skipped} skipped, {len(failures)} failed")
    if failures:
        sys.stdout.flush()
        lines = (f"\n  {_shown(path)}: {failures[path]}" for path in outputs if path in failures)
        raise ExactGrappaError(f"these scans failed:{''.join(lines)}")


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
    chosen, target = chosen_chain(chain, assignments), Path(output)
    protected = [Path(chain), noise] if noise else [Path(chain)]
    # A pattern that happens to match one file must behave as it does for two.
    is_folder = output.endswith(("/", os.sep)) or target.is_dir()
    to_folder = is_folder or len(inputs) > 1
    if not is_folder:
        check_suffix(target, ".h5")

    if to_folder or resume or scheduler is not None:
        from exact_grappa.hosts.batch.jobs import name_outputs, still_to_do

        outputs = name_outputs(inputs, target) if to_folder else {inputs[0]: target}
        wanted = still_to_do(outputs, protected, force, resume)
        skipped = len(outputs) - len(wanted)
        _replay_many(wanted, skipped, chosen, noise, force, _workers(jobs, scheduler))
    else:
        from exact_grappa.hosts.replay import read_noise, replay_file

        with progress_bars() as bars:
            counts = replay_file(
                inputs[0],
                target,
                chosen,
                report,
                noise=read_noise(noise) if noise else None,
                force=force,
                protected=protected,
                progress=bars,
            )
        print(f"{_summary(target, counts)} in {time.perf_counter() - start:.1f} s")
    if not (to_folder or target.suffix):
        report(
            note(
                "output-is-file",
                f"there was one scan, so {quoted(target, 300)} is a file, not a folder; "
                "end -o with / to get a folder",
            )
        )
