"""`exact-grappa report`: write a result as one self-contained web page.

`tools/report/` makes the page.
"""

from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.files import check_suffix, given_result
from exact_grappa.cli.options import Force, ResultFile
from exact_grappa.cli.terminal import report


def command(
    result: ResultFile,
    output: Annotated[
        Path, Option("--output", "-o", metavar="PAGE.html", help="The page to write.")
    ],
    force: Force = False,
) -> None:
    """Write one web page with the image, the maps and their figures."""
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.tools.report import render_report

    check_suffix(output, ".html")
    with atomic_output(output, force, [result]) as partial:
        stored = given_result(result)
        partial.write_text(render_report(stored), encoding="utf-8")
    for fault in stored.known_faults():
        report(fault)
    megabytes = max(output.stat().st_size / 1e6, 0.1)  # A small page must not show as 0.0.
    print(f"{output}: {megabytes:.1f} MB")
