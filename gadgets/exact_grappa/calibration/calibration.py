"""One slice's calibration: it fixes the combination, and makes the model of any mask."""

from dataclasses import dataclass, replace

import numpy as np

from exact_grappa.calibration.solver import Solver, Warn
from exact_grappa.common.diagnostics import warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Complexes
from exact_grappa.core.coils.combination import Combination
from exact_grappa.core.coils.interpolation import RESOLUTION
from exact_grappa.core.coils.sum_of_squares import SumOfSquares
from exact_grappa.core.coils.walsh import WalshCombination, fit_walsh
from exact_grappa.core.covariance.noise import Noise
from exact_grappa.core.grappa.leakage import leakage
from exact_grappa.core.grappa.links import Links
from exact_grappa.core.grappa.model import Model
from exact_grappa.core.grappa.reconstruction import filler_for
from exact_grappa.core.grappa.signal_loss import KEPT, share_that_loses_signal
from exact_grappa.core.kspace.acs import AcsBlock, echo_line
from exact_grappa.core.kspace.grid import Grid
from exact_grappa.core.kspace.lines import Lines
from exact_grappa.core.kspace.sampling import Sampling, central_lines, lookup
from exact_grappa.core.multiband.slice_group import SliceGroup

_LEAST_REACH = 4.7
"""With fewer lines on one side of the echo, the ACS resolves the coils too poorly for Walsh."""
_AMPLE_ACS = 12
_LOSING_SHARE = 0.004


@dataclass
class _Phase:
    """What the calibrations of one slice share."""

    coil: Complexes | None = None
    """The phase coil, on the physical coils."""


class Calibration:
    """An ACS, and the models made from it."""

    def __init__(
        self, solver: Solver, member: int = 0, predecessor: "Calibration | None" = None
    ) -> None:
        """Take the slice `member` of the solver's group.

        The image keeps the phase coil of the `predecessor`, so that echoes can be compared.
        """
        self.solver, self.member, self.acs = solver, member, solver.references[member]
        self.compression, self.prewhitening = solver.compression, solver.prewhitening
        self._grid, self._warn = solver.grid, solver.warn
        sos = solver.settings.combine == "sos"
        self.combination: Combination | None = SumOfSquares() if sos else None
        """Walsh's is estimated with the first model."""
        self._phase: _Phase = predecessor._phase if predecessor else _Phase()
        self._last: Model | None = None
        self._last_noise: Noise | None = None

    @classmethod
    def of(
        cls, lines: Lines, covariance: Complexes, grid: Grid, settings: Settings, warn: Warn
    ) -> "Calibration":
        """Return the calibration of a slice that is excited alone."""
        return cls(Solver(SliceGroup((lines,)), covariance, grid, settings, warn))

    @property
    def is_fitted(self) -> bool:
        """Whether a model has been made."""
        return self._last is not None

    def follows(self, other: "Calibration") -> bool:
        """Say whether a model of this one must wait for that of the `other`."""
        return self.solver is other.solver or (
            self._phase is other._phase and self._phase.coil is None and self.combination is None
        )

    def adopt(self, twin: "Calibration") -> None:
        """Take over the fit of a twin, whose first model had the inputs that this one's will.

        Neither may have a predecessor. That model then costs nothing, and its signal is not checked
        again: the twin's warnings are the caller's to pass on.
        """
        assert not self.is_fitted and self._phase.coil is None
        self.solver.adopt(twin.solver)
        self.combination, self._phase.coil = twin.combination, twin._phase.coil

    def _walsh(self, sampling: Sampling, links: Links, own: Lines | None) -> WalshCombination:
        acs, shape = self.acs, sampling.mask.shape
        reach = np.minimum(acs.echo + 0.5, acs.mask.shape - acs.echo - 0.5)
        if own is not None and (reach < np.minimum(_LEAST_REACH, np.array(shape) // 4 - 1)).any():
            around = (
                np.argwhere(central_lines(shape, RESOLUTION))
                + echo_line(own)
                - np.array(shape) // 2
            )
            around = around[lookup(sampling.support, np.zeros((1, 2), int), around)[0]]
            acs = AcsBlock.from_lines(filler_for(self._grid, links).filled_lines(own, around))
        coil, matrix = self._phase.coil, self.compression
        if coil is not None and matrix is not None:
            coil = np.linalg.pinv(matrix).conj().T @ coil
        combination = fit_walsh(acs, self._grid, self.prewhitening, coil)
        if coil is None:
            coil = combination.phase_coil
            self._phase.coil = coil if matrix is None else matrix.conj().T @ coil
        return combination

    def model(self, sampling: Sampling, noise: Noise, lines: Lines, holds_acs: bool) -> Model:
        """Return the model of a volume: the previous object, if nothing has changed.

        `lines` are the volume's, compressed. Only the first volume's are looked at: they fix
        `regularization=auto`, and if they hold the ACS and that is small, they are filled in
        to estimate the combination.
        """
        if sampling.mask.shape != (self._grid.z.lines, self._grid.y.lines):
            raise ExactGrappaError("a volume's matrix differs from that of its calibration")
        self.solver.measure(sampling, noise.covariance, lines)
        layout, _, of_group, warnings, _ = self.solver.fit(sampling)
        links = of_group[self.member]
        for each in warnings:
            self._warn(each)
        if first := self.combination is None:
            self.combination = self._walsh(sampling, links, lines if holds_acs else None)
        if (last := self._last) and noise is self._last_noise and sampling.same_as(last.sampling):
            return last
        self._last_noise = noise
        self._last = Model(
            self._grid,
            sampling,
            links,
            self.solver.compressed(noise.covariance),
            self.combination,
            compression=self.compression,
            kernel_size=layout.kernel_size,
            profile=noise.profile,
            correlation=noise.correlation,
            prescan_size=(noise.samples, self.solver.channels) if noise.samples else None,
        )
        if self.solver.collapsed:
            if last and last.links is links:
                share = last.leakage
            else:
                share = leakage(self._last, self.solver.references, self.solver.blips, self.member)
            self._last = replace(self._last, leakage=share)
        if first:
            self._check_signal(self._last, lines)
        return self._last

    def _check_signal(self, model: Model, lines: Lines) -> None:
        # The aliasing that a thin ACS leaves would pass for a wrap, and rejecting it is no loss.
        thin = (self.acs.mask.shape < np.minimum(_AMPLE_ACS, model.sampling.mask.shape)).any()
        if not thin and share_that_loses_signal(model, lines) > _LOSING_SHARE:
            self._warn(
                warning(
                    "combination-loses-signal",
                    f"parts of the object keep under {KEPT:.0%} of their signal in the coil "
                    "combination, as where it wraps around the field of view; combine=sos keeps it",
                )
            )
