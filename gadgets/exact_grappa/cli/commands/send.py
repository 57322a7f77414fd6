"""`exact-grappa send`: stream a raw scan to `serve` or to Gadgetron, and write what comes back.

The client itself is `hosts/network/client.py`. It is imported only when the command runs, so that
the help pages need not wait for NumPy.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from exact_grappa.cli.files import check_suffix
from exact_grappa.cli.options import Assignments, Force, RawScan, SequenceFile, parse_assignments
from exact_grappa.cli.serving import DEFAULT_PORT, LOOPBACK, checked_positive
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.hosts.network.limits import Limits

if TYPE_CHECKING:
    from exact_grappa.hosts.network.client import Delivery


def command(
    source: RawScan,
    output: Annotated[Path, Option("--output", "-o", metavar="RESULT.h5", help="The result.")],
    host: Annotated[str, Option(help="Where `serve` or Gadgetron runs.")] = LOOPBACK,
    port: Annotated[int, Option(min=1, max=65535, metavar="PORT", help="Its port.")] = DEFAULT_PORT,
    chain: Annotated[
        str, Option(metavar="NAME_OR_XML", help="A chain that the server has, or a file to send.")
    ] = "exact_grappa",
    assignments: Assignments = None,
    tr: Annotated[
        float | None, Option(metavar="MS", help="Send one line every MS milliseconds.")
    ] = None,
    timeout: Annotated[
        float, Option(metavar="SECONDS", help="Give up when nothing has moved for this long.")
    ] = Limits.idle_seconds,
    sequence: SequenceFile = None,
    force: Force = False,
) -> None:
    """Play the scanner: stream a scan, and write what comes back."""
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.formats.raw.scan_file import open_scan
    from exact_grappa.formats.results.writer import result_writer
    from exact_grappa.hosts.network.client import stream_scan
    from exact_grappa.hosts.replay import with_progress

    check_suffix(output, ".h5")
    diagnostics = ScanDiagnostics(report)
    with (
        open_scan(source, sequence=sequence) as scan,
        atomic_output(output, force, [source, sequence, Path(chain)]) as partial,
        result_writer(partial, scan.header.xml, diagnostics) as append,
        progress_bars() as bars,
    ):
        delivery = stream_scan(
            (host, port),
            scan.header.xml,
            with_progress(scan, bars),
            append,
            chain=chain,
            settings=parse_assignments(assignments),
            repetition_time=checked_positive("--tr", tr) / 1000 if tr else 0,
            timeout=checked_positive("--timeout", timeout),
            report=diagnostics.add,
        )
    print(_summary(output, delivery, is_paced=bool(tr)))


def _summary(output: Path, delivery: "Delivery", is_paced: bool) -> str:
    summary = f"{output}: {delivery.lines} lines sent, {delivery.images.total()} images received"
    if delivery.lines:
        summary += f", done {delivery.closed_at - delivery.last_line_at:.2f} s after the last line"
    if is_paced:
        summary += f"; at most {1000 * delivery.most_behind:.0f} ms behind"
    return summary
