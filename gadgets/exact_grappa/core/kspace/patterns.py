"""Make ky-kz sampling masks: lattices, CAIPIRINHA, variable density, random, and the ACS.

A real scan brings its own mask. These masks serve the simulator, the ranking of patterns in `plan`,
and the setting `undersample`, which drops lines of a fully sampled scan before the fit.

Each mask is (z, y), marks the acquired lines, and has the centre of k-space at `size // 2`. Every
`shape` is (z, y) too, but the names of patterns put y first: "3x2" steps by 3 along y.
"""

from dataclasses import dataclass

import numpy as np

from exact_grappa.common.pattern_names import LatticeName, parse_pattern_name
from exact_grappa.core.arrays import Bools, Reals, centred


def lattice(shape: tuple[int, int], step_y: int, step_z: int, shift: int = 0) -> Bools:
    """Return every `step_y`-th line of every `step_z`-th partition, the centre among them.

    With a CAIPIRINHA `shift`, each acquired ky row lies that many lines further along kz than the
    row before it.
    """
    z, y = centred(shape[0])[:, None], centred(shape[1])
    return (y % step_y == 0) & ((z - y // step_y * shift) % step_z == 0)


def _radius(shape: tuple[int, int]) -> Reals:
    """Return each line's distance from the centre, which is 1 at the end of either axis."""
    z, y = (centred(size) / (size / 2) for size in shape)
    return np.hypot(z[:, None], y)


def _even_lattice(shape: tuple[int, int], acceleration: int) -> Bools:
    """Return a lattice whose lines are spread about evenly in all directions."""
    if shape[0] == 1:
        return lattice(shape, step_y=acceleration, step_z=1)
    shift = max(1, int(np.sqrt(acceleration)))
    return lattice(shape, step_y=1, step_z=acceleration, shift=shift)


def variable_density(shape: tuple[int, int], acceleration: float) -> Bools:
    """Return a denser lattice within an ellipse and a sparser one outside, after Heidemann.

    The two lattices have the nearest whole accelerations below and above `acceleration`, and the
    ellipse is as large as gives that acceleration overall. So 2.5 has R = 2 inside and R = 3
    outside, as in the paper, and 3 has R = 2 inside and R = 4 outside.
    """
    inner = max(1, int(np.ceil(acceleration - 1)))
    outer = int(np.floor(acceleration + 1))
    # This solves 1 / acceleration = share / inner + (1 - share) / outer.
    share_inside = (1 / acceleration - 1 / outer) / (1 / inner - 1 / outer)
    radius = _radius(shape)
    inside = radius <= np.quantile(radius, share_inside)
    return np.where(inside, _even_lattice(shape, inner), _even_lattice(shape, outer))


def random(shape: tuple[int, int], acceleration: float, seed: int) -> Bools:
    """Return one line in `acceleration`, chosen at random with the same chance everywhere."""
    rank = np.random.default_rng(seed).permutation(shape[0] * shape[1]).reshape(shape)
    return rank < rank.size / acceleration


def _across_acs(size: int, lines: int) -> Reals:
    """Return a coordinate along an axis that is -1 and 1 at the edges of its central `lines`."""
    half_line = 0.5 if lines % 2 == 0 else 0.0  # An even ACS has its middle between two lines.
    return (centred(size) + half_line) / (lines / 2)


def acs_mask(shape: tuple[int, int], lines_y: int, lines_z: int, ellipse: bool) -> Bools:
    """Return a central rectangle of `lines_y` by `lines_z` lines, or the ellipse inscribed in it.

    The rectangle is cut to the matrix, so a 2D scan ignores any `lines_z` above 1.
    """
    lines_z, lines_y = min(lines_z, shape[0]), min(lines_y, shape[1])
    if lines_z == 0 or lines_y == 0:
        return np.zeros(shape, bool)
    z, y = _across_acs(shape[0], lines_z)[:, None], _across_acs(shape[1], lines_y)
    if ellipse:
        return z**2 + y**2 <= 1
    return (abs(z) < 1) & (abs(y) < 1)


@dataclass(frozen=True)
class Pattern:
    """A sampling pattern, without its ACS.

    Attributes:
        mask: (z, y): the acquired lines.
        steps: The acceleration along (z, y) that a scan's header would state.
    """

    mask: Bools
    steps: tuple[int, int]


def parse_pattern(text: str, shape: tuple[int, int], seed: int = 0) -> Pattern:
    """Return the pattern that a name stands for.

    Args:
        text: A name such as "2x2", "caipi:1x4:2", "vd:2.5" or "random:3".
        shape: The (z, y) matrix. A 2D scan, which has one line along z, ignores the step along z.
        seed: Chooses the lines of a random pattern.
    """
    is_2d = shape[0] == 1
    name = parse_pattern_name(text, is_2d)
    if isinstance(name, LatticeName):
        step_z = 1 if is_2d else name.step_z
        return Pattern(lattice(shape, name.step_y, step_z, name.shift), (step_z, name.step_y))
    if name.kind == "vd":
        mask = variable_density(shape, name.acceleration)
    else:
        mask = random(shape, name.acceleration, seed)
    return Pattern(mask, (1, int(np.ceil(name.acceleration))))


def _lattice_names(partitions: int, acceleration: int) -> list[str]:
    """Name every lattice of an acceleration, each followed by its CAIPIRINHA shifts."""
    names = []
    for step_z in range(1, acceleration + 1):
        fits_the_matrix = step_z == 1 or step_z < partitions
        if acceleration % step_z == 0 and fits_the_matrix:
            steps = f"{acceleration // step_z}x{step_z}"
            names.append(steps)
            names.extend(f"caipi:{steps}:{shift}" for shift in range(1, step_z))
    return names


def patterns_for(shape: tuple[int, ...], acceleration: float) -> list[str]:
    """Name the patterns that give a (z, y) matrix an acceleration, as `parse_pattern` takes them.

    A whole acceleration has lattices, with every CAIPIRINHA shift. Any acceleration has a variable
    density and a random pattern.
    """
    whole = int(acceleration)
    lattices = _lattice_names(shape[0], whole) if whole == acceleration else []
    return [*lattices, f"vd:{acceleration:g}", f"random:{acceleration:g}"]
