"""What a scan holds, found by the reconstruction's own intake, without fitting anything."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from exact_grappa.assembly.multiband.separation import Reference
from exact_grappa.assembly.sorter import Sorter
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.intake import Intake, PendingVolume
from exact_grappa.common.diagnostics import Diagnostic, ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError, UsageError, describe
from exact_grappa.common.threads import Progress, working
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.grappa.weighting import wanted_homodyne
from exact_grappa.core.kspace.lattice import pattern_name
from exact_grappa.core.multiband.slice_grouping import spell_shift
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.replay import counted
from exact_grappa.mrd.prescan import Prescan


@dataclass(frozen=True)
class Form:
    """What like volumes share. Sizes are in the scanner's order, the readout first."""

    matrix: tuple[int, ...]
    field_of_view_mm: tuple[float, ...]
    pattern: str
    acquired_lines: int
    support_lines: int
    support: str
    effective_acceleration: float
    calibration: str
    calibration_lines: int
    calibration_size: tuple[int, ...]
    """(y, z)."""
    kernel: str | None
    """None if no line is missing, or if none fits."""
    noise_source: str
    noise_samples: int | None
    multiband: int
    fov_shift: str | None
    """None unless several slices are excited together."""


@dataclass(frozen=True)
class Epi:
    """The echo trains of an EPI scan."""

    ramps_us: tuple[float, float, float] | None
    """Up, flat top and down. None if the samples are evenly spaced."""
    shots: int
    """In the first volume."""
    navigators: int
    """In the whole scan."""
    calibration: str | None
    """EPI or FLASH."""


@dataclass
class Inspection:
    """As much as was understood. docs/reference/scans.md describes each field."""

    encoded_matrix: tuple[int, ...] | None = None
    recon_matrix: tuple[int, ...] | None = None
    coils: int | None = None
    noise_lines: int = 0
    volumes: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    slice_groups: list[tuple[int, ...]] = field(default_factory=list)
    epi: Epi | None = None
    set_aside: dict[str, int] = field(default_factory=dict)
    forms: dict[Form, int] = field(default_factory=dict)
    """With the number of volumes of each."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def report(self, diagnostic: Diagnostic) -> None:
        """Keep a note or a warning."""
        (self.warnings if diagnostic.is_warning else self.notes).append(str(diagnostic))

    def refuse(self, error: Exception) -> None:
        """Keep something that would stop the reconstruction."""
        self.problems.append(describe(error))


def _form(pending: PendingVolume, layout: KernelLayout | None) -> Form:
    volume, sampling = pending.volume, pending.volume.sampling
    reference = pending.acs if isinstance(pending.acs, Reference) else None
    return Form(
        matrix=volume.geometry.shape[::-1],
        field_of_view_mm=tuple(round(size, 3) for size in volume.geometry.fov[::-1]),
        pattern=pattern_name(sampling, volume.flagged),
        acquired_lines=int(sampling.mask.sum()),
        support_lines=int(sampling.support.sum()),
        support="ellipse" if volume.shutter else "rectangle",
        effective_acceleration=sampling.acceleration,
        calibration=pending.acs.kind,
        calibration_lines=len(pending.acs.lines.positions),
        calibration_size=tuple((np.ptp(pending.acs.lines.positions, axis=0)[::-1] + 1).tolist()),
        kernel="x".join(map(str, layout.kernel_size)) if layout and layout.neighbourhoods else None,
        noise_source=pending.noise.source,
        noise_samples=pending.noise.samples,
        multiband=len(reference.slices) if reference else 1,
        fov_shift=spell_shift(reference.fov_shift) if reference else None,
    )


def _fitted_form(pending: PendingVolume, intake: Intake, found: Inspection) -> Form | None:
    try:
        solver, sampling = pending.calibration.solver, pending.volume.sampling
        layout = solver.layout(sampling)
        wanted_homodyne(sampling, solver.grid, intake.settings, intake.warn)
    except ExactGrappaError as error:
        if intake.volume_count > 1:
            intake.reject(pending.volume, error)
            return None
        found.refuse(error)
        return _form(pending, None)
    for each in layout.warnings:
        intake.warn(each)
    return _form(pending, layout)


def _epi(sorter: Sorter, shots: int) -> Epi | None:
    if not (sorter.trains and sorter.readout):
        return None
    ramps = sorter.readout.ramps
    times = (ramps.up, ramps.flat, ramps.down) if ramps else None
    return Epi(times, shots, sorter.trains.navigator_count, sorter.trains.calibration)


def _read(found: Inspection, intake: Intake, messages: Iterable[object]) -> None:
    seen: dict[str, set[int]] = {}
    shots = 0
    try:
        for pending in intake.volumes(messages):
            shots = shots or (pending.volume.turns.trains if pending.volume.turns else 0)
            if form := _fitted_form(pending, intake, found):
                found.forms[form] = found.forms.get(form, 0) + 1
                found.volumes += 1
                for name, value in pending.volume.key._asdict().items():
                    seen.setdefault(name, set()).add(value)
                if (
                    isinstance(acs := pending.acs, Reference)
                    and acs.slices not in found.slice_groups
                ):
                    found.slice_groups.append(acs.slices)
            del pending
    finally:
        found.epi = _epi(intake.sorter, shots)
        found.coils = intake.sorter.coils or None
        found.noise_lines = intake.sorter.prescan.line_count
        found.set_aside = dict(sorted(intake.sorter.set_aside.items()))
        found.counters = {name: len(values) for name, values in seen.items()}


def inspect_scan(
    path: Path,
    properties: Mapping[str, str],
    noise: Prescan | None = None,
    progress: Progress | None = None,
) -> Inspection:
    """Read a whole scan. What would stop its reconstruction is listed, and not raised."""
    found = Inspection()
    try:
        with open_scan(path) as scan:
            for encoding in scan.header.encodings[:1]:
                found.encoded_matrix = encoding.encoded.matrix[::-1]
                found.recon_matrix = encoding.recon.matrix[::-1]
            intake = Intake(Context(scan.header, properties, ScanDiagnostics(found.report), noise))
            with working(intake.settings.threads):
                _read(found, intake, counted(scan, progress))
    except UsageError:
        raise
    except (ExactGrappaError, OSError) as error:
        found.refuse(error)
    return found
