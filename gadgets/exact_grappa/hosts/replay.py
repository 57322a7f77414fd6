"""Run a file through a chain."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import ismrmrd

from exact_grappa.calibration.context import Context
from exact_grappa.common.diagnostics import Report, ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.threads import Progress
from exact_grappa.formats.output import atomic_output
from exact_grappa.formats.raw.scan_file import Scan, open_scan
from exact_grappa.formats.results.writer import result_writer
from exact_grappa.hosts.chain import Chain
from exact_grappa.hosts.runner import run_chain
from exact_grappa.mrd.block import Message, line_count
from exact_grappa.mrd.prescan import Prescan

_LINES_PER_UPDATE = 256


def read_noise(path: Path) -> Prescan:
    """Read a separate noise measurement."""
    try:
        with open_scan(path, as_noise=True) as scan:
            return Prescan.read(scan.header, scan.messages)
    except ExactGrappaError as error:
        raise ExactGrappaError(f"--noise: {error}") from error


def counted(scan: Scan, progress: Progress | None, blocks: bool = False) -> Iterator[Message]:
    """Yield a scan's messages, singly or in `blocks`, and tell `progress` how far it has come."""
    done = told = 0
    for message in scan.blocks if blocks else scan.messages:
        done += max(1, line_count(message))
        if progress and scan.count and (done - told >= _LINES_PER_UPDATE or done == scan.count):
            progress("reading", told := done, scan.count)
        yield message


def replay_file(
    source: Path,
    output: Path,
    chain: Chain,
    report: Report,
    *,
    noise: Prescan | None = None,
    force: bool = False,
    protected: Iterable[Path] = (),
    progress: Progress | None = None,
) -> Counter[int]:
    """Write a scan's result, whole or not at all. Return the number of images in each series."""
    counts: Counter[int] = Counter()
    diagnostics = ScanDiagnostics(report)
    with (
        open_scan(source) as scan,
        atomic_output(output, force, [source, *protected]) as partial,
        result_writer(partial, scan.header.xml, diagnostics) as append,
    ):

        def send(image: ismrmrd.Image) -> None:
            append(image)
            counts[image.image_series_index] += 1

        context = Context(scan.header, diagnostics=diagnostics, noise=noise)
        run_chain(chain, counted(scan, progress, blocks=True), send, context, progress)
    return counts
