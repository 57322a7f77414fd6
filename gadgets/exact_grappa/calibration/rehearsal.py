"""Fit each slice's first calibration while the rest of its repetition is still arriving.

A rehearsal works on copies, and is a function of its `FitInputs` and the settings alone. The real
volume adopts it only if its own inputs are the same, bit for bit. So a wrong guess costs only time.
"""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import fields, is_dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from exact_grappa.assembly.multiband.first_repetition import MultibandSorter
from exact_grappa.assembly.readout import Readout
from exact_grappa.assembly.separate import apart
from exact_grappa.assembly.sorter import Sorter
from exact_grappa.assembly.stored import StoredLines
from exact_grappa.assembly.volume import OpenVolume, Volume, VolumeKey
from exact_grappa.calibration.calibration import Calibration
from exact_grappa.calibration.context import Context
from exact_grappa.calibration.noise_choice import NoiseChoice
from exact_grappa.common.settings import Settings
from exact_grappa.common.threads import thread_count, width_for, working
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling


class FitInputs(NamedTuple):
    """All that a calibration without a predecessor and its first model depend on, but settings."""

    acs: Lines
    holds_acs: bool
    lines: Lines
    sampling: Sampling
    grid: Grid
    noise: Noise
    threads: int
    """The `thread_count` where it runs, which sizes slabs and so may change the rounding."""

    @classmethod
    def of(cls, volume: Volume, acs: Lines, holds_acs: bool, noise: Noise) -> "FitInputs":
        """Return those of a fit in this thread."""
        grid = volume.geometry.grid
        return cls(acs, holds_acs, volume.lines, volume.sampling, grid, noise, thread_count())


def _identical(first: object, second: object) -> bool:
    """Compare down to the bits and the arrays' layout, on which rounding depends."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        forms = {(array.dtype, array.shape, array.strides) for array in (first, second)}
        return len(forms) == 1 and first.tobytes() == second.tobytes()
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_identical, first, second))
    if is_dataclass(first):
        names = (field.name for field in fields(first))
        return all(_identical(getattr(first, name), getattr(second, name)) for name in names)
    return first == second


class _Outcome(NamedTuple):
    inputs: FitInputs
    calibration: Calibration
    warnings: list[str]


def _fit(inputs: FitInputs, settings: Settings) -> _Outcome:
    acs, holds_acs, lines, sampling, grid, noise, _ = inputs
    warnings: list[str] = []
    calibration = Calibration.of(acs, noise.covariance, grid, settings, warnings.append)
    warnings.clear()  # The real calibration gives these when it is made.
    calibration.model(sampling, noise, lines.mixed(calibration.compression), holds_acs)
    return _Outcome(inputs, calibration, warnings)


Rehearsal: TypeAlias = Future[_Outcome | None]


def adopt(rehearsal: Rehearsal, calibration: Calibration, inputs: FitInputs) -> None:
    """Wait for a rehearsal. If it had these inputs, the calibration gets its fit and warnings."""
    outcome = rehearsal.result()
    if outcome and _identical(outcome.inputs, inputs):
        calibration.adopt(outcome.calibration)
        for warning in outcome.warnings:
            calibration.solver.warn(warning)


class Rehearsals:
    """Those of one scan. There are none outside `running`."""

    def __init__(self, context: Context, settings: Settings, sorter: Sorter) -> None:
        self._header, self._settings, self._sorter = context.header, settings, sorter
        self._noise = NoiseChoice(context, settings.noise_source, sorter.prescan, lambda _: None)
        """Its own, so that the real choice is made and warned of at its usual time."""
        self._measuring = threading.Lock()
        self._by_volume: dict[VolumeKey, Rehearsal] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Rehearse meanwhile."""
        # On the shared pool, a queue of fits would hold up the transforms, and other scans.
        # Named as its workers, these hand it no work either: it may be waiting for them.
        threads = ThreadPoolExecutor(thread_count(), "exact-grappa-worker-ahead")
        self._sorter.on_leaving = partial(self._start, threads)
        try:
            yield
        finally:
            self._sorter.on_leaving = None
            self._by_volume.clear()
            threads.shutdown(cancel_futures=True)

    def _start(self, threads: ThreadPoolExecutor, volume: OpenVolume) -> None:
        sorter = self._sorter
        filled = 8 * sorter.coils * math.prod(self._header.encodings[0].recon.matrix)
        if (
            sorter.readout
            and volume.key not in self._by_volume
            and volume.has_flagged_lines
            and self._noise.may_be_measured
            and not (self._settings.undersample or isinstance(sorter, MultibandSorter))
            and width_for(max(filled, volume.nbytes)) > 1
        ):
            self._by_volume[volume.key] = threads.submit(
                self._attempt, volume.draft(), sorter.readout, deepcopy(sorter.stored)
            )

    def _attempt(self, draft: OpenVolume, readout: Readout, stored: StoredLines) -> _Outcome | None:
        try:
            with working():
                inputs = self._likely_inputs(draft, readout, stored)
                return _fit(inputs, self._settings) if inputs else None
        except Exception:  # If the fault is real, the real fit raises it.
            return None

    def _likely_inputs(
        self, draft: OpenVolume, readout: Readout, stored: StoredLines
    ) -> FitInputs | None:
        with working(threads=1):  # Its last lines are transformed here, not on the pool.
            volume = draft.finish(readout, stored) if draft.is_complete() else None
        if not isinstance(volume, Volume) or not (acs := volume.acs) or acs.scattered:
            return None
        if any(apart(head, volume.head) for head in acs.heads):  # It will go to another slice.
            return None
        with self._measuring:
            noise = self._noise.measured(volume, readout)
        return FitInputs.of(volume, acs.lines, acs.embedded, noise) if noise else None

    @contextmanager
    def ending(self) -> Iterator[None]:
        """Enclose the real fits. Rehearsals that have not begun never do; the rest end up freed."""
        self._by_volume = {key: one for key, one in self._by_volume.items() if not one.cancel()}
        yield
        self._by_volume.clear()

    def claim(self, key: VolumeKey) -> Rehearsal | None:
        """Return a volume's rehearsal, for a calibration that is new and has no predecessor."""
        return self._by_volume.pop(key, None)
