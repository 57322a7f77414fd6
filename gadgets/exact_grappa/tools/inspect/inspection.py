"""What a scan holds. It is read along the reconstruction's own path, but nothing is fitted.

Sizes here are in the scanner's order, with the readout first. docs/reference/scans.md describes
each field, since the JSON of `inspect` has them all.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from exact_grappa.assembly.collection.collector import Collector
from exact_grappa.assembly.multiband.separation import SliceReference
from exact_grappa.calibration.choice import ChosenVolume
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit.fit import preview
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common.diagnostics import ScanDiagnostics
from exact_grappa.common.errors import ExactGrappaError, UsageError, describe
from exact_grappa.common.threads import Progress, working
from exact_grappa.core.grappa.fitting.neighbourhoods import KernelLayout
from exact_grappa.core.kspace.pattern_recognition import pattern_name
from exact_grappa.core.multiband.stated_shift import spell_shift
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.replay import with_progress
from exact_grappa.mrd.flag_table import SIEMENS_FLAGS
from exact_grappa.mrd.prescan import Prescan
from exact_grappa.mrd.siemens_header import SiemensHeader


@dataclass(frozen=True)
class Form:
    """The matrix, sampling, calibration and noise of a volume. Volumes mostly share them."""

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
class EpiSummary:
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
    """As much of a scan as was understood. `problems` lists what would stop its reconstruction."""

    encoded_matrix: tuple[int, ...] | None = None
    recon_matrix: tuple[int, ...] | None = None
    coils: int | None = None
    noise_lines: int = 0
    volumes: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    slice_groups: list[tuple[int, ...]] = field(default_factory=list)
    epi: EpiSummary | None = None
    set_aside: dict[str, int] = field(default_factory=dict)
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """Under `flags`, `counters` and `siemens_flags`, the status of each that the lines use."""
    forms: dict[Form, int] = field(default_factory=dict)
    """With the number of volumes of each."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def _form(chosen: ChosenVolume, layout: KernelLayout | None) -> Form:
    volume, sampling, acs = chosen.volume, chosen.volume.sampling, chosen.acs
    reference = acs if isinstance(acs, SliceReference) else None
    covered = layout.covered(sampling) if layout else sampling
    return Form(
        matrix=volume.geometry.shape[::-1],
        field_of_view_mm=tuple(round(size, 3) for size in volume.geometry.fov[::-1]),
        pattern=pattern_name(sampling, volume.embedded_acs_mask),
        acquired_lines=int(sampling.mask.sum()),
        support_lines=int(covered.support.sum()),
        support="ellipse" if volume.has_shutter else "rectangle",
        effective_acceleration=covered.acceleration,
        calibration=acs.kind,
        calibration_lines=len(acs.lines.positions),
        calibration_size=tuple((np.ptp(acs.lines.positions, axis=0)[::-1] + 1).tolist()),
        kernel="x".join(map(str, layout.kernel_size)) if layout and layout.neighbourhoods else None,
        noise_source=chosen.noise.source,
        noise_samples=chosen.noise.samples,
        multiband=len(reference.slices) if reference else 1,
        fov_shift=spell_shift(reference.fov_shift) if reference else None,
    )


class _Inspector:
    """Reads one scan into an `Inspection`."""

    def __init__(self, inspection: Inspection, context: Context) -> None:
        self._inspection, self._diagnostics = inspection, context.diagnostics
        self._header, self._path = context.header, ScanPath(context)
        self._counter_values: defaultdict[str, set[int]] = defaultdict(set)
        self._first_train_count = 0

    def read(self, messages: Iterable[object]) -> None:
        """Read to the end. After an error, the inspection holds what was seen until then."""
        try:
            with working(self._path.settings.threads):
                for chosen in self._path.chosen_volumes(messages):
                    self._add(chosen)
                    del chosen  # A volume must not stay in memory while the next one is read.
        finally:
            self._add_totals(self._path.collector)
            self._add_labels()

    def _add(self, chosen: ChosenVolume) -> None:
        inspection, volume = self._inspection, chosen.volume
        if volume.kspace.added_phase and not self._first_train_count:
            self._first_train_count = volume.kspace.added_phase.train_count
        layout = None
        try:
            settings = self._path.settings
            layout, warnings = preview(volume.kspace, chosen.acs_for_fit, chosen.noise, settings)
            self._diagnostics.extend(warnings)
        except ExactGrappaError as error:
            if not self._path.has_one_volume:
                self._path.leave_out(chosen, error)
                return
            inspection.problems.append(describe(error))
        form = _form(chosen, layout)
        inspection.forms[form] = inspection.forms.get(form, 0) + 1
        inspection.volumes += 1
        for counter, value in volume.key.counters.items():
            self._counter_values[counter].add(value)
        if (
            isinstance(chosen.acs, SliceReference)
            and chosen.acs.slices not in inspection.slice_groups
        ):
            inspection.slice_groups.append(chosen.acs.slices)

    def _add_labels(self) -> None:
        census, siemens_flags = self._path.census, SiemensHeader.of(self._header).line_flags
        used = {
            "flags": census.used_flags(),
            "counters": census.used_counters(),
            "siemens_flags": {
                name: entry.status for name, entry in SIEMENS_FLAGS.items() if name in siemens_flags
            },
        }
        for kind, statuses in used.items():
            self._inspection.labels[kind] = {
                name: status.value for name, status in statuses.items()
            }

    def _add_totals(self, collector: Collector) -> None:
        inspection, readout, trains = self._inspection, collector.filing.readout, collector.trains
        inspection.coils = collector.filing.admission.coils or None
        inspection.noise_lines = len(collector.noise.lines)
        inspection.set_aside = dict(sorted(collector.set_aside.items()))
        inspection.counters = {name: len(values) for name, values in self._counter_values.items()}
        if trains and readout:
            ramps = readout.ramps
            inspection.epi = EpiSummary(
                ramps_us=(ramps.up, ramps.flat, ramps.down) if ramps else None,
                shots=self._first_train_count,
                navigators=trains.navigator_count,
                calibration=trains.calibration,
            )


def inspect_scan(
    path: Path,
    properties: Mapping[str, str],
    noise: Prescan | None = None,
    progress: Progress | None = None,
    sequence: Path | None = None,
) -> Inspection:
    """Read a whole scan. What would stop its reconstruction is listed, and not raised.

    Args:
        path: The raw scan.
        properties: The settings of `calibrate`, as text.
        noise: A separate noise measurement.
        progress: Is told how far the reading has come.
        sequence: The .seq file of a Pulseq scan.
    """
    inspection, diagnostics = Inspection(), ScanDiagnostics()
    try:
        with open_scan(path, sequence=sequence) as scan:
            if scan.header.encodings:
                inspection.encoded_matrix = scan.header.encodings[0].encoded.matrix[::-1]
                inspection.recon_matrix = scan.header.encodings[0].recon.matrix[::-1]
            context = Context(scan.header, properties, diagnostics, noise)
            _Inspector(inspection, context).read(with_progress(scan, progress))
    except UsageError:
        raise
    except (ExactGrappaError, OSError) as error:
        inspection.problems.append(describe(error))
    inspection.notes = [str(note) for note in diagnostics.notes]
    inspection.warnings = [str(warning) for warning in diagnostics.warnings]
    return inspection
