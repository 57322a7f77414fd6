"""`exact-grappa verify`: check a scan's exact noise maps against the noise that is seen.

The noise is measured over pseudo-replicas, which are reconstructions of synthetic noise with the
scan's covariance, or over the scan's own repetitions. The statistics are in `tools/verify/`. This
module chooses the checks, and prints their results.
"""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from exact_grappa.cli.options import (
    Assignments,
    ChainName,
    NoiseFile,
    RawScan,
    SequenceFile,
    chosen_properties,
)
from exact_grappa.cli.terminal import progress_bars, report
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import parse_settings

if TYPE_CHECKING:
    from exact_grappa.tools.verify.agreement import Agreement
    from exact_grappa.tools.verify.examined_volume import ExaminedVolume
    from exact_grappa.tools.verify.recalibration import AddedNoise
    from exact_grappa.tools.verify.repetitions import RepetitionCheck

DEFAULT_REPLICAS = 200
"""N replicas give a voxel's noise to about 1 / (2 sqrt(N)), which is 3.5 % here. More replicas
would find smaller errors, and take longer."""
_REMEDIES = {
    "replicas": "right maps do so once in 1,000 runs; if another --seed fails too, report a bug",
    "repetitions": "check that the prescan belongs to this scan and has its scale, and that "
    "nothing moved",
}
"""What to do if a check fails, by the name of the check."""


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
    sequence: SequenceFile = None,
) -> None:
    """Check the exact maps against replicas of a scan. Exits 1 if they disagree."""
    from exact_grappa.calibration.context import Context
    from exact_grappa.common.threads import working
    from exact_grappa.formats.raw.scan_file import open_scan
    from exact_grappa.hosts.replay import read_noise, with_progress
    from exact_grappa.tools.verify.examined_volume import find_volume
    from exact_grappa.tools.verify.recalibration import added_by_refitting
    from exact_grappa.tools.verify.repetitions import Repetitions
    from exact_grappa.tools.verify.replica_check import against_replicas

    properties = chosen_properties(chain, assignments)
    replica_count = DEFAULT_REPLICAS if replicas is None else replicas
    wants_replicas = replicas is not None or recalibrate or not repetitions
    prescan = read_noise(noise) if noise else None
    series = Repetitions() if repetitions else None

    repetition_check = replica_agreement = added_noise = None
    with progress_bars() as bars, working(parse_settings(properties).threads, bars):
        with open_scan(scan, sequence=sequence) as opened:
            context = Context(opened.header, properties, ScanDiagnostics(report), prescan)
            watch = series.watch if series else None
            examined, volume_count = find_volume(
                with_progress(opened, bars), context, volume, watch
            )
        if series:
            repetition_check = series.check()
        if wants_replicas:
            replica_agreement = against_replicas(
                examined.linear_model, examined.maps, replica_count, seed
            )
        if recalibrate:
            added_noise = added_by_refitting(examined, replica_count, seed)

    _print_volume(examined, volume, volume_count)
    agreements = {}
    if replica_agreement:
        print(f"\n{replica_count:,} pseudo-replicas")
        _print_agreement(replica_agreement)
        agreements["replicas"] = replica_agreement
    if added_noise:
        _print_refitting(added_noise, replica_count)
    if repetition_check:
        _print_repetitions(repetition_check)
        agreements["repetitions"] = repetition_check.agreement
    _conclude(agreements)


def _conclude(agreements: dict[str, "Agreement"]) -> None:
    """Raise an error for the first of the named checks that failed, or say that all passed."""
    for name, agreement in agreements.items():
        if not agreement.passed:
            raise ExactGrappaError(
                f"the maps and the {name} disagree by more than chance allows; {_REMEDIES[name]}"
            )
    print(f"\nThe maps agree with the {' and the '.join(agreements)}.")


def _print_volume(examined: "ExaminedVolume", number: int, volume_count: int) -> None:
    """Say which volume was checked, and anything that narrows what the check covers."""
    model = examined.model
    z, y, x = model.shape
    print(
        f"Volume {number} of {volume_count} ({examined.volume.key.name()}): "
        f"{x} x {y} x {z}, {model.coils} coils, effective acceleration {model.acceleration:.2f}"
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


def _percent(error: float) -> str:
    """Format a relative error so that it fits its column."""
    return f"{error:+.2%}" if error < 10 else ">1000%"


def _print_agreement(agreement: "Agreement") -> None:
    print(
        f"  seen over predicted noise: bias {agreement.bias:+.2%} +- {agreement.bias_error:.2%}; "
        f"RMS {agreement.spread:.2%}, where chance gives {agreement.expected_spread:.2%}"
    )
    print(f"  {'test':<24}{'places':>10}{'worst':>10}{'limit':>10}  {'result':<8}at (z, y, x)")
    for finding in agreement.findings:
        figures = f"{finding.places:>10,}{_percent(finding.error):>10}{_percent(finding.limit):>10}"
        verdict = "pass" if finding.passed else "FAIL"
        location = finding.where if finding.where else ""
        print(f"  {finding.test:<24}{figures}  {verdict:<8}{location}".rstrip())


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


def _print_refitting(added: "AddedNoise", replicas: int) -> None:
    print(f"\nRefitting on each of {replicas:,} replicas changes the magnitude's noise by")
    for region, change in (("inside", added.inside), ("outside", added.outside)):
        if change is not None:
            print(f"  {change:+.1%} {region} the object")
