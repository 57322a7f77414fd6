"""Fits made ahead of time change nothing but the time."""

import gc
import threading
import weakref
from collections import Counter
from concurrent.futures import Future

import numpy as np
import pytest

from exact_grappa.calibration import ahead
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.fit import fit, prepared_acs, slice_calibration
from exact_grappa.calibration.scan_path import ScanPath
from exact_grappa.common import threads
from exact_grappa.common.diagnostics import ScanDiagnostics, warning
from exact_grappa.common.errors import CancelledError, ExactGrappaError
from exact_grappa.core.grappa.reconstruction import reconstruct_image
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.gadgets.calibrate import calibrate
from exact_grappa.hosts.registry import run_gadget
from exact_grappa.mrd.header import parse_header
from tests.support.epi import Epi
from tests.support.forms import oversample, separate_calibration
from tests.support.running import run
from tests.support.scans import ONLY, changed, make_2d, make_scan

SLICES = 3
AHEAD = SLICES - 1
"""The last slice ends with its repetition."""


class Spy:
    """Counts fits, and fixes when a fit ahead of time runs, which is otherwise a race."""

    def __init__(self, monkeypatch):
        self.counts, self.timing = Counter(), "at once"
        self.made_ahead, self.volumes_ahead = weakref.WeakSet(), weakref.WeakSet()
        self._lock, self._used = threading.Lock(), weakref.WeakSet()
        self._watch(monkeypatch)
        monkeypatch.setattr(ahead, "in_background", self._schedule)

    def _schedule(self, task):
        self.counts["offered"] += 1
        future = Future()

        def finish():
            if not future.done():
                thread = threading.Thread(target=task, name=f"{threads.WORKER_PREFIX}-ahead")
                thread.start()
                thread.join()
                future.set_result(None)

        if self.timing == "at once":
            finish()
        elif self.timing == "at the last moment":  # That is when it would be cancelled.
            future.cancel = finish
        return future

    def _count(self, name):
        with self._lock:
            self.counts[name] += 1

    def _watch(self, monkeypatch):
        calibrate_slice, solve, keep = (
            fit.calibrate_slice,
            prepared_acs.fit_links,
            ScanPath._kept,
        )

        def calibrating(kspace, *arguments, **keywords):
            if "ahead" not in threading.current_thread().name:
                return calibrate_slice(kspace, *arguments, **keywords)
            self._count("fitted ahead")
            self.volumes_ahead.add(kspace)
            calibration = calibrate_slice(kspace, *arguments, **keywords)
            self.made_ahead.add(calibration)
            return calibration

        def solving(*arguments):
            self._count("solved")
            return solve(*arguments)

        def keeping(path, fitted):
            calibration = fitted.fit.calibration
            if calibration in self.made_ahead and calibration not in self._used:
                self._used.add(calibration)
                self._count("adopted")
            return keep(path, fitted)

        monkeypatch.setattr(fit, "calibrate_slice", calibrating)
        monkeypatch.setattr(prepared_acs, "fit_links", solving)
        monkeypatch.setattr(ScanPath, "_kept", keeping)

    def compare(self, scan, **settings):
        """Run a scan without and with fits ahead, demand the same, and return it with counts."""
        self.timing = "never"
        plain, counts = sent(scan, **settings), []
        for self.timing in ("at once", "at the last moment"):
            self.counts.clear()
            assert sent(scan, **settings) == plain
            counts.append(self.counts.copy())
        return plain, counts[0]


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "available_cores", lambda: 2)


@pytest.fixture
def spy(monkeypatch):
    return Spy(monkeypatch)


def _bytes(volume):
    model, lines, template = volume.model, volume.lines, volume.template
    maps = exact_maps(model, lines)
    arrays = reconstruct_image(model, lines), maps.gfactor, maps.noise
    return bytes(template.head), template.attributes, [array.tobytes() for array in arrays]


def sent(scan, **settings):
    """Return the notes, with any error, and every byte of each volume's image and maps.

    The branches run in turn here, since their rounding depends on which evaluates m first.
    """
    notes, volumes = [], []
    properties = {name: str(value) for name, value in settings.items()}
    context = Context(
        parse_header(scan.xml()),
        properties,
        ScanDiagnostics(lambda found: notes.append(str(found))),
    )
    try:
        run_gadget("calibrate", scan.acquisitions(), lambda v: volumes.append(_bytes(v)), context)
    except ExactGrappaError as error:
        notes.append(str(error))
    return notes, volumes


def series(make=make_2d, separate=True, order=range(SLICES), form=None, **options):
    """Return two repetitions of slices that differ. Only the first brings an ACS."""
    acs, imaging = [], []
    for repetition in range(2):
        for index in order:
            scan = make(seed=SLICES * repetition + index, signal=100 * (1 + index), **options)
            if form:
                form(scan)
            if separate or repetition:
                separate_calibration(scan, "separate" if separate else "embedded")
            place = {"slice": index, "repetition": repetition, "position": (0, 0, 5 * index)}
            for line in (changed(line, **place) for line in scan.lines):
                if not (repetition and line.flags):
                    (acs if separate and line.flags else imaging).append(line)
    scan.lines = acs + imaging
    return scan


def epi_series(order=range(SLICES)):
    acs, imaging = [], []
    for index in order:
        epi = Epi(steps=(1, 2), calibration="epi", errors=(0.7 + index / 3, 2.5, 1.5, 0.03))
        scan = epi.scan(np.random.default_rng(index))
        for line in scan.lines:
            (acs if line.flags & ONLY else imaging).append(changed(line, slice=index))
    scan.lines = acs + imaging + [changed(line, repetition=1) for line in imaging]
    return scan


def first(scan, index, flags=0):
    """Return the imaging lines of a slice's first volume, or those with other flags."""
    wanted = index, 0, flags
    return [a for a in scan.lines if (a.idx.slice, a.idx.repetition, a.flags) == wanted]


def delay(scan, lines):
    """Send lines, new or moved, at the end of the first repetition."""
    moved = set(map(id, lines))
    rest = [line for line in scan.lines if id(line) not in moved]
    end = next(at for at, line in enumerate(rest) if line.idx.repetition)
    scan.lines = rest[:end] + lines + rest[end:]


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (series, {}),
        (series, {"wait_for_close": "true"}),
        (series, {"combine": "sos"}),
        (series, {"virtual_coils": 3, "filter": "hann"}),
        (lambda: series(order=(1, 2, 0), form=oversample), {}),
        (lambda: series(separate=False), {}),
        (lambda: series(separate=False, acs=(1, 5)), {}),
        (lambda: series(make_scan), {}),
        (lambda: series(shape=(1, 64, 128), coils=8), {}),  # Transformed as the stream moves on.
        (epi_series, {}),
        (lambda: epi_series(order=(1, 2, 0)), {}),
    ],
)
def test_a_fit_made_ahead_is_used(spy, make, settings):
    scan = make()
    (_, volumes), counts = spy.compare(scan, **settings)
    assert len(volumes) == 2 * SLICES
    assert counts["adopted"] == AHEAD
    spy.timing = "never"
    spy.counts.clear()
    sent(scan, **settings)
    assert counts["solved"] == spy.counts["solved"]


def test_ghost_correction_leaves_the_real_planes_alone(spy, monkeypatch):
    monkeypatch.setattr("exact_grappa.assembly.collection.line_buffer._LEAST_EARLY_BYTES", 0)
    assert spy.compare(epi_series())[1]["adopted"] == AHEAD


def test_a_later_acs_keeps_the_adopted_phase_coil(spy):
    scan = series()
    other = make_2d(seed=9, point=(0, 8, 5))
    separate_calibration(other)
    scan.lines += [changed(line, repetition=2) for line in other.lines]
    assert spy.compare(scan)[1]["adopted"] == AHEAD


def test_its_warnings_come_only_with_its_adoption(spy, monkeypatch):
    def first_slice_loses_signal(model, lines):
        is_first = len(lines.positions) == 12 and abs(lines.pieces[0]).max() < limit
        return (warning("loss", "voxels lose much of their signal"),) if is_first else ()

    scan = series(acs=(1, 13))
    limit = 1.5 * abs(next(calibrated(scan)).lines.pieces[0]).max()
    monkeypatch.setattr(slice_calibration, "signal_loss_warnings", first_slice_loses_signal)
    (notes, _), counts = spy.compare(scan)
    assert counts["adopted"] == AHEAD
    assert any("of their signal" in note for note in notes)
    line = first(scan, 0)[0]
    delay(scan, [changed(line, y=1)])
    (notes, _), counts = spy.compare(scan)
    assert counts["adopted"] == AHEAD - 1
    assert not any("of their signal" in note for note in notes)


def test_stored_lines_are_counted_once(spy):
    scan = series()
    line = first(scan, 0)[0]
    scan.lines.insert(next(at for at, a in enumerate(scan.lines) if a is line), changed(line))
    (notes, _), counts = spy.compare(scan)
    assert counts["adopted"] == AHEAD
    assert "1 lines are exact copies, and count once" in notes


def late_line(scan):
    delay(scan, first(scan, 0)[3:4])


def late_average(scan):
    delay(scan, [changed(line, 1.1 * line.data, average=1) for line in first(scan, 0)])


def late_acs_line(scan):
    delay(scan, first(scan, 0, ONLY)[-1:])


def late_acs_average(scan):
    delay(scan, [changed(line, 1.1 * line.data, average=1) for line in first(scan, 0, ONLY)])


def late_noise(scan):
    delay(scan, [changed(scan.noise[0], 1.1 * scan.noise[0].data)])


def predecessor(scan):
    """A volume that arrives later is finished first, and sets the slice's phase coil."""
    lines = first(scan, 0, ONLY) + first(scan, 0)
    earlier = [changed(line, line.data[::-1]) for line in lines]
    for line in lines:
        line.idx.contrast = 1
    delay(scan, earlier)


def zero_ends(scan):
    """A late line shows zeros in the first volume, so those of the next count as not acquired."""
    for line in first(scan, 1):
        line.data[:, :2] = 0
    (late,) = first(scan, 0)[3:4]
    late.data[:, :2] = 0
    delay(scan, [late])


def late_nan(scan):
    delay(scan, [changed(line, np.nan * line.data, average=1) for line in first(scan, 0)[:1]])


@pytest.mark.parametrize(
    ("change", "adopted"),
    [
        (late_line, 1),
        (late_average, 1),
        (late_acs_line, 1),
        (late_acs_average, 1),
        (zero_ends, 0),
        (late_noise, 0),
        (late_nan, 0),
    ],
)
def test_a_fit_ahead_with_other_inputs_is_dropped(spy, change, adopted):
    change(scan := series())
    counts = spy.compare(scan)[1]
    assert (counts["fitted ahead"], counts["adopted"]) == (AHEAD, adopted)


def test_a_fit_ahead_with_a_predecessor_is_dropped(spy):
    predecessor(scan := series())
    counts = spy.compare(scan)[1]
    assert (counts["fitted ahead"], counts["adopted"]) == (SLICES, SLICES - 1)


@pytest.mark.parametrize("noticed", [True, False])
def test_swapped_slice_counters_get_their_own_acs(spy, monkeypatch, noticed):
    scan = series()
    for line in first(scan, 0, ONLY) + first(scan, 2, ONLY):
        line.idx.slice = 2 - line.idx.slice
    if not noticed:
        monkeypatch.setattr(ahead, "distance_apart", lambda *_: 0)
    counts = spy.compare(scan)[1]
    assert (counts["fitted ahead"], counts["adopted"]) == (AHEAD - noticed, 1)


def test_a_failed_fit_ahead_leaves_the_error_to_the_real_fit(spy):
    scan = series()
    for line in first(scan, 0, ONLY)[1:]:
        line.data[:] = 0
    (notes, _), counts = spy.compare(scan)
    assert (counts["fitted ahead"], counts["adopted"]) == (AHEAD, 1)
    assert any("slice 0 is left out" in note for note in notes)


def acs_last(scan):
    delay(scan, [line for line in scan.lines if line.flags])


def alternating_slices(scan):
    scan.lines.sort(key=lambda a: (a.idx.repetition, not a.flags, a.idx.kspace_encode_step_1))


@pytest.mark.parametrize("change", [acs_last, alternating_slices, lambda scan: scan.noise.clear()])
def test_nothing_is_fitted_ahead_while_inputs_are_lacking(spy, change):
    change(scan := series())
    (_, volumes), counts = spy.compare(scan)
    assert len(volumes) == 2 * SLICES
    assert not counts["fitted ahead"]


@pytest.mark.parametrize("settings", [{"threads": 1}, {"noise_source": "mad"}])
def test_some_settings_start_no_background_work(spy, settings):
    series().run(**settings)
    assert not spy.counts["offered"]


def test_a_large_volume_is_not_fitted_ahead(spy, monkeypatch):
    monkeypatch.setattr(threads, "_SMALL_VOLUME_BYTES", 1000)
    series().run()
    assert not spy.counts["offered"]


def calibrated(scan):
    return calibrate(scan.acquisitions(), Context(parse_header(scan.xml())))


@pytest.mark.parametrize("change", [late_line, predecessor])
def test_volumes_and_unused_fits_are_freed_with_their_repetition(spy, change):
    change(scan := series())
    volumes = calibrated(scan)
    next(volume for volume in volumes if volume.template.head.repetition)
    gc.collect()
    assert spy.counts["fitted ahead"] >= AHEAD
    assert not spy.volumes_ahead
    assert len(spy.made_ahead) <= spy.counts["adopted"] < spy.counts["fitted ahead"]


def test_racing_fits_ahead_change_nothing(monkeypatch):
    late_average(scan := series(order=range(8)))
    raced = [sent(scan) for _ in range(3)]
    monkeypatch.setattr(ahead.FitsAhead, "start", lambda *_: None)
    assert raced == [sent(scan)] * 3


def test_a_cancelled_scan_leaves_no_fit_behind(monkeypatch):
    scan, started, start = series(), [], ahead.in_background

    def watched(task):
        started.append(start(task))
        return started[-1]

    def messages():
        yield from (line for line in scan.acquisitions() if not line.idx.repetition)
        raise CancelledError("the scan was cancelled")

    monkeypatch.setattr(ahead, "in_background", watched)
    with pytest.raises(CancelledError):
        run(scan.xml(), messages())
    assert len(started) == AHEAD
    assert all(future.done() for future in started)
