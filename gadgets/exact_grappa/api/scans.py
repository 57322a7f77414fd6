"""The public function `read_scan`, and the opening of a raw scan for a Python caller."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path

from exact_grappa.api.keywords import properties_of
from exact_grappa.api.scan_volume import ScanVolume
from exact_grappa.api.wording import python_wording
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics
from exact_grappa.common.errors import UsageError
from exact_grappa.common.settings import parse_settings
from exact_grappa.common.threads import working
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.replay import read_noise

_SETTINGS_BEFORE_THE_FIT = (
    "undersample",
    "acs",
    "support",
    "multiband",
    "fov_shift",
    "noise_source",
    "wait_for_close",
    "threads",
)


def _path(value: object, name: str) -> Path:
    if not isinstance(value, str | PathLike):
        raise UsageError(f"{name} must be the path of a file; for arrays, call fit")
    return Path(value)


@contextmanager
def open_with_context(
    source: object, noise: object, sequence: object, warnings: list[Diagnostic]
) -> Iterator[tuple[Iterable[object], Context]]:
    """Open a raw scan, and give its messages and its context.

    Args:
        source: What the caller gave as the path of the scan.
        noise: What the caller gave as the path of a separate noise measurement, or None.
        sequence: What the caller gave as the path of a Pulseq sequence, or None.
        warnings: The scan's warnings are added to this list. Its notes go to the log.
    """

    def report(diagnostic: Diagnostic) -> None:
        if diagnostic.is_warning:
            warnings.append(diagnostic)
        else:
            logging.getLogger("exact_grappa").log(diagnostic.level, "%s", diagnostic)

    prescan = None if noise is None else read_noise(_path(noise, "noise"))
    sequence_path = None if sequence is None else _path(sequence, "sequence")
    with open_scan(_path(source, "the scan"), sequence=sequence_path) as scan:
        yield scan.blocks, Context(scan.header, diagnostics=ScanDiagnostics(report), noise=prescan)


def read_scan(
    path: str | Path,
    *,
    noise: str | Path | None = None,
    sequence: str | Path | None = None,
    **settings: object,
) -> list[ScanVolume]:
    """Read a raw scan into the arrays that `fit` takes.

    `fit(**volume)` then gives the image and the maps of `replay`, but on the encoded matrix. Where
    lines differ in their noise, as with unequal averages, it cannot, and a warning says so.

    Args:
        path: Any file that `replay` reads.
        noise: A file with a separate noise measurement.
        sequence: The `.seq` file of a Pulseq scan. One of the same name beside a `.dat` is found.
        **settings: Those that act before the fit: `undersample`, `acs`, `support`, `multiband`,
            `fov_shift`, `noise_source`, `wait_for_close` and `threads`.

    Returns:
        The volumes, in the order of `replay`. Each has `kspace`, `mask`, `calibration`, `support`,
            `covariance`, `noise_samples`, `noise_profile` and `counters`.

    Raises:
        ExactGrappaError: A setting is invalid, or the scan cannot be read.
    """
    with python_wording() as warnings:
        properties = properties_of(settings)
        threads = parse_settings(properties).threads
        idle = sorted(properties.keys() - set(_SETTINGS_BEFORE_THE_FIT))
        if idle:
            valid = ", ".join(_SETTINGS_BEFORE_THE_FIT)
            raise UsageError(f"{idle[0]} has no effect on read_scan; valid: {valid}")
        with (
            open_with_context(path, noise, sequence, warnings) as (messages, context),
            working(threads),
        ):
            volumes = ScanPath(replace(context, properties=properties)).chosen_volumes(messages)
            return [ScanVolume(chosen, context.diagnostics.add) for chosen in volumes]
