"""Run a raw file through a chain, into a result file.

The commands `replay` and `demo` call this, and so does each worker of a batch. The other commands
that read a scan share `read_noise` and `with_progress`.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Report, ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import Progress
from exact_grappa.formats.output import atomic_output
from exact_grappa.formats.raw.contents import Scan
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.formats.results.writer import result_writer
from exact_grappa.hosts.chain import Chain
from exact_grappa.hosts.runner import run_chain
from exact_grappa.hosts.summary import ResultSummary, Summarizer
from exact_grappa.mrd.block import ScanMessage, line_count
from exact_grappa.mrd.prescan import Prescan

_LINES_PER_UPDATE = 256
"""The lines between updates of the progress bar, which would otherwise slow the reading."""


def read_noise(path: Path) -> Prescan:
    """Read the separate noise measurement that the user named with --noise."""
    try:
        with open_scan(path, as_noise=True) as scan:
            return Prescan.read(scan.header, scan.messages)
    except ExactGrappaError as error:
        raise ExactGrappaError(f"--noise: {error}") from error


def with_progress(
    scan: Scan, progress: Progress | None, blocks: bool = False
) -> Iterator[ScanMessage]:
    """Yield a scan's messages, and count them on a progress bar.

    Args:
        scan: An open scan. If it does not know its length, as on standard input, there is no bar.
        progress: Is told how many acquisitions and waveforms have been read.
        blocks: Whether consecutive lines come as one `Block`, and not one by one.
    """
    messages = scan.blocks if blocks else scan.messages
    done = last_update = 0
    for message in messages:
        done += max(1, line_count(message))
        is_due = done - last_update >= _LINES_PER_UPDATE or done == scan.count
        if progress and scan.count and is_due:
            progress("reading", done, scan.count)
            last_update = done
        yield message


def replay_file(
    source: Path,
    output: Path,
    chain: Chain,
    report: Report,
    *,
    noise: Prescan | None = None,
    sequence: Path | None = None,
    force: bool = False,
    protected: Iterable[Path] = (),
    progress: Progress | None = None,
) -> ResultSummary:
    """Write a scan's result, whole or not at all.

    Args:
        source: The raw scan, in any format that is read.
        output: The result file. It appears only once the whole scan has succeeded.
        chain: The gadgets, with their settings.
        report: Is told each warning and note once. The result file stores the same warnings.
        noise: A separate noise measurement.
        sequence: The .seq file of a Pulseq scan.
        force: Whether an existing `output` may be replaced.
        protected: Further inputs, such as the chain's file, that `output` must never replace.
        progress: Is told how far the reading and each long computation have come.

    Returns:
        The number of images in each series, and the means of g and of the response.
    """
    summarizer = Summarizer()
    diagnostics = ScanDiagnostics(report)
    with (
        open_scan(source, sequence=sequence) as scan,
        atomic_output(output, force, [source, sequence, *protected]) as partial,
        result_writer(partial, scan.header.xml, diagnostics) as append,
    ):

        def send(image: ismrmrd.Image) -> None:
            append(image)
            summarizer.add(image)

        context = Context(scan.header, diagnostics=diagnostics, noise=noise)
        run_chain(chain, with_progress(scan, progress, blocks=True), send, context, progress)
    return summarizer.summary()
