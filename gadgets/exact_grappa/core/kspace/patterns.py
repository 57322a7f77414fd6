"""ky-kz sampling masks. Each is (z, y), and has the centre of k-space at `size // 2`."""

from dataclasses import dataclass

import numpy as np

from exact_grappa.common.diagnostics import Diagnostic, warning
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.common.pattern_names import LatticeName, parse_pattern_name
from exact_grappa.common.settings import Settings
from exact_grappa.core.arrays import Bools, Reals, centred
from exact_grappa.core.kspace.sampling import Sampling, find_support


def lattice(shape: tuple[int, int], step_y: int, step_z: int, shift: int = 0) -> Bools:
    """Return every `step_y`-th line of every `step_z`-th partition.

    With a CAIPIRINHA `shift`, each acquired ky row lies that much further along kz than the last.
    """
    z, y = centred(shape[0])[:, None], centred(shape[1])
    return (y % step_y == 0) & ((z - y // step_y * shift) % step_z == 0)


def _radius(shape: tuple[int, int]) -> Reals:
    return np.hypot(*np.ix_(*(centred(size) / (size / 2) for size in shape)))


def _spread(shape: tuple[int, int], step: int) -> Bools:
    """Return the lattice of one line in `step` that is most evenly spread."""
    if shape[0] == 1:
        return lattice(shape, step, 1)
    return lattice(shape, 1, step, max(1, int(np.sqrt(step))))


def variable_density(shape: tuple[int, int], acceleration: float) -> Bools:
    """Return a denser lattice within an ellipse and a sparser one outside, as in Heidemann's.

    2.5 is the paper's: R = 2 inside and R = 3 outside. A whole R lies between R - 1 and R + 1.
    """
    inner, outer = int(np.ceil(acceleration - 1)), int(np.floor(acceleration + 1))
    inner = max(inner, 1)
    share = (1 / acceleration - 1 / outer) / (1 / inner - 1 / outer)
    radius = _radius(shape)
    inside = radius <= np.quantile(radius, share)
    return np.where(inside, _spread(shape, inner), _spread(shape, outer))


def random(shape: tuple[int, int], acceleration: float, seed: int) -> Bools:
    """Return one line in `acceleration`, chosen uniformly."""
    order = np.random.default_rng(seed).permutation(shape[0] * shape[1]).reshape(shape)
    return order < order.size / acceleration


def acs_mask(shape: tuple[int, int], lines_y: int, lines_z: int, ellipse: bool) -> Bools:
    """Return a central rectangle of that many lines, or the ellipse inscribed in it."""
    axes = []
    for size, lines in zip(shape, (lines_z, lines_y), strict=True):
        if not (lines := min(lines, size)):
            return np.zeros(shape, bool)
        axes.append((centred(size) + (1 - lines % 2) / 2) / (lines / 2))
    z, y = np.ix_(*axes)
    return z**2 + y**2 <= 1 if ellipse else (abs(z) < 1) & (abs(y) < 1)


@dataclass(frozen=True)
class Pattern:
    """A mask without its ACS."""

    mask: Bools
    steps: tuple[int, int]
    """The acceleration (z, y) that a header would state."""


def parse_pattern(text: str, shape: tuple[int, int], seed: int = 0) -> Pattern:
    """Return the pattern that a name stands for. A 2D scan ignores the step along z."""
    flat = shape[0] == 1
    if isinstance(name := parse_pattern_name(text, flat), LatticeName):
        step_z = 1 if flat else name.step_z
        return Pattern(lattice(shape, name.step_y, step_z, name.shift), (step_z, name.step_y))
    kind, rate = name
    mask = variable_density(shape, rate) if kind == "vd" else random(shape, rate, seed)
    return Pattern(mask, (1, int(np.ceil(rate))))


def undersampled_sampling(
    full: Sampling, settings: Settings
) -> tuple[Sampling, Bools, tuple[Diagnostic, ...]]:
    """Apply the settings `undersample` and `acs`. Return the (z, y) ACS and warnings too."""
    if full.missing.any():
        raise ExactGrappaError(
            f"undersample needs a fully sampled scan, and this one has {full.mask.sum()} of its "
            f"{full.support.sum()} lines; set undersample=off to reconstruct it as it was acquired"
        )
    text, (z, y) = settings.undersample or "full", full.mask.shape
    acs = acs_mask((z, y), *settings.acs, ellipse=False) & full.mask
    if not acs.any():
        raise ExactGrappaError("undersample needs the centre of k-space, which this scan lacks")
    mask = acs | (parse_pattern(text, (z, y)).mask & full.mask)
    name, warnings = parse_pattern_name(text, z == 1), []
    if z == 1 and isinstance(name, LatticeName) and name.step_z > 1:
        warnings.append(
            warning(
                "undersample-2d", f"the scan is 2D, so undersample={text} acts as {name.step_y}x1"
            )
        )
    elif name != (1, 1, 0) and mask[full.mask].all():
        warnings.append(
            warning(
                "undersample-no-effect",
                f"undersample drops no line: the pattern and acs cover all {mask.sum()}",
            )
        )
    support = find_support(mask, full.support, settings.support)
    return Sampling(mask, support, full.variance * mask), acs, tuple(warnings)


def patterns_for(shape: tuple[int, ...], acceleration: float) -> list[str]:
    """Name every lattice and CAIPIRINHA shift of an acceleration, variable density and random."""
    names, whole = [], int(acceleration)
    for step_z in range(1, whole + 1 if whole == acceleration else 0):
        if whole % step_z == 0 and (step_z == 1 or step_z < shape[0]):
            steps = f"{whole // step_z}x{step_z}"
            names += [steps, *(f"caipi:{steps}:{shift}" for shift in range(1, step_z))]
    return [*names, f"vd:{acceleration:g}", f"random:{acceleration:g}"]
