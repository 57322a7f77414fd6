"""`exact-grappa experiments`."""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from exact_grappa.cli.options import Force
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import DEFAULT_REGULARIZATION, parse_settings
from exact_grappa.version import VERSION

_FILES = ("monte_carlo.png", "fourfold.png", "results.json", "maps.npz")


def command(
    out: Annotated[
        Path | None,
        Option(
            "--out",
            "--output",
            "-o",
            metavar="DIR",
            help="The folder to write to. [default: experiments]",
        ),
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="A small matrix, 8 coils and 200 replicas.")
    ] = False,
    cfl: Annotated[
        Path | None,
        Option(
            metavar="KSPACE.cfl",
            help="Only compare the R = 4 patterns, on fully sampled k-space in BART's format. "
            "Prints the numbers, and writes nothing.",
        ),
    ] = None,
    regularization: Annotated[
        float, Option(help="One Tikhonov weight for all of k-space.")
    ] = DEFAULT_REGULARIZATION,
    seed: Annotated[int, Option(min=0, help="Fixes the noise and the random masks.")] = 0,
    force: Force = False,
) -> None:
    """Run the paper's experiments: exact g against Monte Carlo, and three patterns at R = 4."""
    from exact_grappa.common.threads import working
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.tools.paper import results
    from exact_grappa.tools.paper.experiments import FULL, QUICK, Experiments
    from exact_grappa.tools.paper.full_kspace import read_full_kspace
    from exact_grappa.tools.paper.pictures import draw_against_monte_carlo, draw_fourfold

    parse_settings({"regularization": regularization})
    experiments = Experiments(regularization, seed, report)
    fourfold_title = f"R = 4, noise estimated from the data, regularization {regularization:g}"
    if cfl:
        if quick or out:
            raise UsageError("--cfl only prints numbers; leave out --quick and --out")
        with progress_bars() as bars, working(progress=bars):
            cases = experiments.fourfold(read_full_kspace(cfl))
        print(fourfold_title, *results.table(cases), sep="\n")
        return

    scale, out = QUICK if quick else FULL, out or Path("experiments")
    with ExitStack() as stack:
        first_picture, second_picture, figures, arrays = (
            stack.enter_context(atomic_output(out / name, force)) for name in _FILES
        )
        with progress_bars() as bars, working(progress=bars):
            fourfold = experiments.fourfold_on_phantom(scale)
            patterns = experiments.against_monte_carlo(scale)
        groups = {"monte_carlo": patterns, "fourfold": fourfold}
        about = {"version": VERSION, "regularization": regularization, "seed": seed}
        results.write_figures(figures, about | asdict(scale), groups)
        results.write_arrays(arrays, groups)
        draw_against_monte_carlo(first_picture, patterns, scale.replicas)
        draw_fourfold(second_picture, fourfold)
    matrix = " x ".join(map(str, scale.matrix))
    print(f"Simulated phantom, {matrix}, {scale.coils} coils, {scale.replicas:,} replicas")
    print(*results.table(patterns), "", fourfold_title, *results.table(fourfold), sep="\n")
    print(f"\nWrote {', '.join(_FILES)} in {out}")
    if failed := [case.name for case in patterns if case.agreement and not case.agreement.passed]:
        raise ExactGrappaError(f"Monte Carlo disagrees with the exact maps of {', '.join(failed)}")
