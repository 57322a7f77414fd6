"""`exact-grappa experiments`: repeat the experiments of the paper on exact g-factor maps.

One experiment compares the exact g with Monte Carlo replicas. The other, called fourfold, compares
three sampling patterns at R = 4. Both are in `tools/paper/`.
"""

from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from exact_grappa.cli.options import Force
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.errors import ExactGrappaError, UsageError
from exact_grappa.common.settings import DEFAULT_REGULARIZATION, parse_settings
from exact_grappa.version import VERSION

if TYPE_CHECKING:
    from exact_grappa.tools.paper.experiments import Experiments, ExperimentSizes, PatternResult

_FILES = ("monte_carlo.png", "fourfold.png", "results.json", "maps.npz")
"""The names of the outputs."""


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
    from exact_grappa.tools.paper.experiments import FULL, QUICK, Experiments

    parse_settings({"regularization": regularization})  # This only checks the weight's range.
    experiments = Experiments(regularization, seed, report)
    if cfl:
        if quick or out:
            raise UsageError("--cfl only prints numbers; leave out --quick and --out")
        _run_on_kspace(experiments, cfl)
    else:
        folder = Path("experiments") if out is None else out
        _run_on_phantom(experiments, QUICK if quick else FULL, folder, force)


def _run_on_kspace(experiments: "Experiments", cfl: Path) -> None:
    """Run the fourfold experiment on the user's own k-space, and print its table."""
    from exact_grappa.common.threads import working
    from exact_grappa.tools.paper.full_kspace import read_full_kspace

    with progress_bars() as bars, working(progress=bars):
        fourfold = experiments.fourfold(read_full_kspace(cfl))
    _print_fourfold(fourfold, experiments.regularization)


def _run_on_phantom(
    experiments: "Experiments", scale: "ExperimentSizes", folder: Path, force: bool
) -> None:
    """Run both experiments on the phantom, write their files, and print their tables."""
    from exact_grappa.common.threads import working
    from exact_grappa.formats.output import atomic_output
    from exact_grappa.tools.paper import results
    from exact_grappa.tools.paper.pictures import draw_against_monte_carlo, draw_fourfold

    with ExitStack() as outputs:
        monte_carlo_picture, fourfold_picture, figures_file, arrays_file = (
            outputs.enter_context(atomic_output(folder / name, force)) for name in _FILES
        )
        with progress_bars() as bars, working(progress=bars):
            fourfold = experiments.fourfold_on_phantom(scale)
            monte_carlo = experiments.against_monte_carlo(scale)
        cases = {"monte_carlo": monte_carlo, "fourfold": fourfold}
        parameters = {
            "version": VERSION,
            "regularization": experiments.regularization,
            "seed": experiments.seed,
            **asdict(scale),
        }
        results.write_figures(figures_file, parameters, cases)
        results.write_arrays(arrays_file, cases)
        draw_against_monte_carlo(monte_carlo_picture, monte_carlo, scale.replicas)
        draw_fourfold(fourfold_picture, fourfold)

    matrix = " x ".join(map(str, scale.matrix))
    print(f"Simulated phantom, {matrix}, {scale.coils} coils, {scale.replicas:,} replicas")
    print(*results.table(monte_carlo), sep="\n")
    print()
    _print_fourfold(fourfold, experiments.regularization)
    print(f"\nWrote {', '.join(_FILES)} in {folder}")
    failed = [case.name for case in monte_carlo if case.agreement and not case.agreement.passed]
    if failed:
        raise ExactGrappaError(f"Monte Carlo disagrees with the exact maps of {', '.join(failed)}")


def _print_fourfold(cases: list["PatternResult"], regularization: float) -> None:
    from exact_grappa.tools.paper import results

    print(f"R = 4, noise estimated from the data, regularization {regularization:g}")
    print(*results.table(cases), sep="\n")
