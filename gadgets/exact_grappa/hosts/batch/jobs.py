"""Replay many scans: choose their outputs, run a job for each, and move the results into place.

Workers write only into a staging folder, which is a hidden folder beside the outputs that lasts for
one run. The main process moves each finished result out of it. So a worker that is killed, or a job
that runs twice, can leave nothing behind and harm nothing.
"""

import os
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py

from exact_grappa.common.diagnostics import Diagnostic
from exact_grappa.common.errors import (
    CancelledError,
    ExactGrappaError,
    UsageError,
    describe,
    quoted,
)
from exact_grappa.formats.hdf5_rows import GROUP
from exact_grappa.formats.output import check_output, check_outputs, staging_folder
from exact_grappa.formats.raw.scan_file import STANDARD_INPUT
from exact_grappa.hosts.chain import Chain
from exact_grappa.hosts.replay import read_noise, replay_file
from exact_grappa.hosts.summary import ResultSummary
from exact_grappa.version import VERSION


@dataclass(frozen=True)
class Job:
    """All that a worker needs for one scan. Its paths are absolute.

    Attributes:
        source: The raw scan.
        staging: The folder to write the result into. The main process removes it when it gives up.
        chain: The gadgets, with their settings.
        noise: A file with a separate noise measurement.
        version: The version of exact-grappa in the main process, which the worker must have too.
        sequence: The .seq file of a Pulseq scan.
    """

    source: Path
    staging: Path
    chain: Chain
    noise: Path | None
    version: str
    sequence: Path | None = None


@dataclass(frozen=True)
class Outcome:
    """What became of a job. It has either a result or an error.

    Attributes:
        result: The result file: in the staging folder at first, and then at its final place.
        summary: What the result holds.
        notes: The scan's warnings and notes, in order, also if it failed.
        error: Why the job failed, as one line for the user.
    """

    result: Path | None = None
    summary: ResultSummary = field(default_factory=ResultSummary)
    notes: Sequence[Diagnostic] = ()
    error: str | None = None


Workers = Callable[[Sequence[Job]], Generator[tuple[int, Outcome], None, None]]
"""Runs jobs, and yields each one's index and outcome as it ends. Closing it stops the rest."""


def run_job(job: Job) -> Outcome:
    """Replay one scan in a worker. A failure is an outcome like any other."""
    notes: list[Diagnostic] = []

    def stop_if_abandoned(*_: object) -> None:
        """Also stands in for a progress bar, so that it is called throughout the scan."""
        if not job.staging.is_dir():
            raise CancelledError(
                f"the worker cannot see {quoted(job.staging, 300)}; every worker needs the same "
                "file system, under the same paths"
            )

    try:
        if job.version != VERSION:
            raise ExactGrappaError(
                f"the worker has exact-grappa {VERSION}; install {job.version} on every worker"
            )
        stop_if_abandoned()
        noise = read_noise(job.noise) if job.noise else None
        stop_if_abandoned()  # Or writing would bring the folder back.
        result = job.staging / f"{os.urandom(8).hex()}.h5"
        summary = replay_file(
            job.source,
            result,
            job.chain,
            notes.append,
            noise=noise,
            sequence=job.sequence,
            progress=stop_if_abandoned,
        )
    except Exception as error:
        return Outcome(notes=notes, error=describe(error))
    return Outcome(result, summary, notes)


def _below_common_folder(folders: Sequence[Path]) -> list[Path]:
    """Return each folder's path from the deepest folder that holds them all."""
    paths = [Path(os.path.abspath(folder)) for folder in folders]
    without_drives = [path.relative_to(path.anchor) for path in paths]
    common = os.path.commonpath(without_drives)
    return [path.relative_to(common) for path in without_drives]


def name_outputs(sources: Sequence[Path], folder: Path) -> dict[Path, Path]:
    """Return the output of each scan: its own name, in `folder`. Refuse outputs that collide.

    If two scans have one name, every output also keeps its scan's folders, from where they differ.
    """
    if folder.exists() and not folder.is_dir():
        raise UsageError(f"{quoted(folder, 300)} is a file; several inputs need a folder for -o")
    if len({source.stem.casefold() for source in sources}) < len(sources):
        subfolders = _below_common_folder([source.parent for source in sources])
    else:
        subfolders = [Path()] * len(sources)
    outputs: dict[Path, Path] = {}
    source_by_name: dict[str, Path] = {}
    for source, subfolder in zip(sources, subfolders, strict=True):
        output = folder / subfolder / f"{source.stem}.h5"
        name = str(output).casefold()  # Results get copied to file systems that ignore case.
        if name in source_by_name:
            raise UsageError(
                f"{quoted(source_by_name[name], 300)} and {quoted(source, 300)} would both be "
                f"written to {quoted(output, 300)}; rename one, or replay them into separate "
                "folders"
            )
        source_by_name[name] = source
        outputs[source] = output
    return outputs


def _is_result(path: Path) -> bool:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return any(name.startswith("image_") for name in file[GROUP])
    except (OSError, RuntimeError, KeyError, AttributeError):
        return False


def still_to_do(
    outputs: dict[Path, Path], protected: Iterable[Path], force: bool, resume: bool
) -> dict[Path, Path]:
    """Return the scans to run, with their outputs. Refuse, before any work, what would do harm.

    Args:
        outputs: The output of each scan.
        protected: Further inputs, such as the noise measurement, that no output may replace.
        force: Whether to replace existing outputs.
        resume: Whether to skip the scans whose output exists, and is a result.
    """
    inputs = [*outputs, *protected]
    if STANDARD_INPUT in inputs:
        raise UsageError(
            "standard input works only for one scan with -o FILE, without --resume or --scheduler"
        )
    check_outputs(outputs.values(), True, inputs)  # As if forced: existing ones are judged below.
    existing = {source: output for source, output in outputs.items() if output.exists()}
    if force:
        return outputs
    for output in existing.values():
        if not resume:
            raise UsageError(
                f"{quoted(output, 300)} exists; add --resume to skip finished outputs, or --force "
                "to replace them"
            )
        if not _is_result(output):
            raise UsageError(f"{quoted(output, 300)} exists, but is no result; move it away")
    return {source: output for source, output in outputs.items() if source not in existing}


def replay_many(
    outputs: dict[Path, Path],
    chain: Chain,
    noise: Path | None,
    force: bool,
    workers: Workers,
    sequence: Path | None = None,
) -> Generator[tuple[Path, Outcome], None, None]:
    """Replay scans into their outputs, and yield each scan with its outcome as it ends.

    Closing the generator stops the remaining jobs, and removes their unfinished files.

    Args:
        outputs: The output of each scan. All outputs are in or below one folder.
        chain: The gadgets, with their settings.
        noise: A file with a separate noise measurement, for all the scans.
        force: Whether to replace existing outputs.
        workers: Runs the jobs, on this machine or on a cluster.
        sequence: The .seq file of a Pulseq sequence, for all the scans.
    """
    sources = list(outputs)
    if not sources:
        return
    if noise:
        read_noise(noise)  # A fault here would fail every scan.
        noise = noise.absolute()
    if sequence:
        sequence = sequence.absolute()
    common_folder = Path(os.path.commonpath([output.parent for output in outputs.values()]))
    with staging_folder(common_folder) as staging:
        jobs = [
            Job(source.absolute(), staging.absolute(), chain, noise, VERSION, sequence)
            for source in sources
        ]
        with closing(workers(jobs)) as outcomes:
            for index, outcome in outcomes:
                source = sources[index]
                yield source, _moved_in(outcome, outputs[source], force)


def _moved_in(outcome: Outcome, output: Path, force: bool) -> Outcome:
    """Move a job's result from the staging folder to `output`, and return the final outcome."""
    if outcome.result is None:
        return outcome
    try:
        check_output(output, force)  # Another run may have written it meanwhile.
        output.parent.mkdir(parents=True, exist_ok=True)
        os.replace(outcome.result, output)
    except (ExactGrappaError, OSError) as error:
        return Outcome(notes=outcome.notes, error=describe(error))
    return replace(outcome, result=output)
