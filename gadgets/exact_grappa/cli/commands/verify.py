"""`exact-grappa verify`."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from exact_grappa.cli.options import Assignments, ChainName, NoiseFile, RawScan, chosen_chain
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import parse_settings

if TYPE_CHECKING:
    from exact_grappa.tools.verify.agreement import Agreement
    from exact_grappa.tools.verify.recalibration import AddedNoise
    from exact_grappa.tools.verify.repetitions import RepetitionCheck

DEFAULT_REPLICAS = 200
_REMEDIES = {
    "replicas": "right maps do so once in 1,000 runs; if another --seed fails too, report a bug",
    "repetitions": "check that the prescan belongs to this scan and has its scale, and that "
    "nothing moved",
}


def _percent(error: float) -> str:
    return f"{error:+.2%}" if error < 10 else ">1000%"


def _print_agreement(agreement: "Agreement") -> None:
    print(
        f"  seen over predicted noise: bias {agreement.bias:+.2%} +- {agreement.bias_error:.2%}; "
        f"RMS {agreement.spread:.2%}, where chance gives {agreement.expected_spread:.2%}"
    )
    print(f"  {'test':<24}{'places':>10}{'worst':>10}{'limit':>10}  {'result':<8}at (z, y, x)")
    for each in agreement.findings:
        figures = f"{each.places:>10,}{_percent(each.error):>10}{_percent(each.limit):>10}"
        verdict = "pass" if each.passed else "FAIL"
        print(f"  {each.test:<24}{figures}  {verdict:<8}{each.where or ''}".rstrip())


def _print_repetitions(check: "RepetitionCheck") -> None:
    print(
        f"\n{check.repetitions} repetitions, after removing {check.phase_drift:.1f} degrees of "
        f"phase drift and a change in magnitude of {check.magnitude_change:+.1%}"
    )
    if check.prescan:
        print(f"  the limits allow for a prescan of {check.prescan.samples:,} samples")
    else:
        print("  the covariance is not from a prescan, so the limits cannot allow for its error")
    _print_agreement(check.agreement)


def _print_added(added: "AddedNoise", replicas: int) -> None:
    print(f"\nRefitting on each of {replicas:,} replicas changes the magnitude's noise by")
    for where, change in (("inside", added.inside), ("outside", added.outside)):
        if change is not None:
            print(f"  {change:+.1%} {where} the object")


def command(
    scan: RawScan,
    replicas: Annotated[
        int | None,
        Option(
            min=2, max=10**6, metavar="N", help=f"Pseudo-replicas. [default: {DEFAULT_REPLICAS}]"
        ),
    ] = None,
    recalibrate: Annotated[
        bool, Option("--recalibrate", help="Also refit on every replica, and say what that adds.")
    ] = False,
    repetitions: Annotated[
        bool,
        Option(
            "--repetitions",
            help="Compare with the scan's own repetitions; with --replicas, do both.",
        ),
    ] = False,
    volume: Annotated[int, Option(min=1, metavar="N", help="The volume, counted from 1.")] = 1,
    seed: Annotated[int, Option(min=0, help="Fixes the replicas' noise.")] = 0,
    chain: ChainName = "exact_grappa",
    assignments: Assignments = None,
    noise: NoiseFile = None,
) -> None:
    """Check the exact maps against replicas of a scan. Exits 1 if they disagree."""
    from exact_grappa.calibration.context import Context
    from exact_grappa.common.threads import working
    from exact_grappa.formats.raw.scan_file import open_scan
    from exact_grappa.hosts.replay import counted, read_noise
    from exact_grappa.tools.verify.fitted_volume import against_replicas, find_volume
    from exact_grappa.tools.verify.recalibration import added_by_refitting
    from exact_grappa.tools.verify.repetitions import Repetitions

    properties = chosen_chain(chain, assignments).properties()
    count, prescan = replicas or DEFAULT_REPLICAS, read_noise(noise) if noise else None
    series = Repetitions() if repetitions else None
    simulated = added = None
    with progress_bars() as bars, working(parse_settings(properties).threads, bars):
        with open_scan(scan) as opened:
            context = Context(opened.header, properties, ScanDiagnostics(report), prescan)
            watch = series.watch if series else None
            fitted, volumes = find_volume(counted(opened, bars), context, volume, watch)
        measured = series.check() if series else None
        if replicas or recalibrate or not repetitions:
            simulated = against_replicas(fitted.linear_model, fitted.maps, count, seed)
        if recalibrate:
            added = added_by_refitting(fitted, count, seed)

    model = fitted.volume.model
    print(
        f"Volume {volume} of {volumes} ({fitted.pending.volume.key}): "
        f"{' x '.join(map(str, model.shape[::-1]))}, {model.coils} coils, "
        f"effective acceleration {model.acceleration:.2f}"
    )
    if model.leakage is not None:
        print(
            f"one of {model.links.slices} simultaneous slices; leakage from the others: "
            f"{model.leakage:.2%}"
        )
    if not model.combination.linear:
        print("combine=sos: g and the noise map are checked, on the linearized combination")
    if model.homodyne:
        print("homodyne: the maps are checked on the weighted complex image, so at a fixed phase")
    if simulated:
        print(f"\n{count:,} pseudo-replicas")
        _print_agreement(simulated)
    if added:
        _print_added(added, count)
    if measured:
        _print_repetitions(measured)
    verdicts = {"replicas": simulated, "repetitions": measured.agreement if measured else None}
    for name, agreement in verdicts.items():
        if agreement and not agreement.passed:
            raise ExactGrappaError(
                f"the maps and the {name} disagree by more than chance allows; {_REMEDIES[name]}"
            )
    print(f"\nThe maps agree with the {' and the '.join(filter(verdicts.get, verdicts))}.")
