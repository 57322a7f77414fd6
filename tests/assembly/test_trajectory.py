"""A stored trajectory either agrees with the counters and flags, or the scan is refused."""

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from tests.support.scans import assert_same, changed, make_scan, noted, position

X = np.arange(16) - 8


def with_coordinates(coordinates, header="cartesian"):
    scan = make_scan()
    scan.trajectory = header
    centred = (np.subtract(position(line), (6, 7)) for line in scan.lines)
    points = (np.stack(np.broadcast_arrays(*coordinates(z, y)), 1) for z, y in centred)
    scan.lines = [changed(a, trajectory=k) for a, k in zip(scan.lines, points, strict=True)]
    return scan


@pytest.mark.parametrize(
    "coordinates", [lambda z, y: (X / 16, y / 14, z / 12), lambda z, y: (z, y, X)]
)
def test_a_grid_outweighs_the_header(coordinates):
    output = with_coordinates(coordinates, "other").run()
    assert_same(output, make_scan().run())
    assert output.notes == []


@pytest.mark.parametrize(
    "coordinates",
    [
        lambda z, y: (X, y, z + np.cos(X)),
        lambda z, y: (X, y + np.sin(X) / 4, z),
        lambda z, y: (X, abs(y), z),
        lambda z, y: (X, y, z + y % 2),
        lambda z, y: (X, -y, z),
        lambda z, y: (-X, y, z),
        lambda z, y: (X * (-1.0) ** (y // 2), y, z),
        lambda z, y: (X + y, y, z),
    ],
)
def test_coordinates_that_contradict_the_counters_or_flags(coordinates):
    with pytest.raises(ExactGrappaError, match="stored trajectory"):
        with_coordinates(coordinates).run()


def test_a_readout_alone_does_not_outweigh_the_header():
    with pytest.raises(ExactGrappaError, match="'other'"):
        with_coordinates(lambda z, y: (X,), "other").run()


def test_another_centre_is_pointed_out():
    assert noted(with_coordinates(lambda z, y: (X, y - 3, z)).run(), "along y, the stored")


def test_a_description_that_is_not_understood():
    scan, block = make_scan(), b"<trajectoryDescription><identifier>Zigzag</identifier>"
    scan.edits.append(
        lambda raw: raw.replace(b"</encoding>", block + b"</trajectoryDescription></encoding>")
    )
    assert noted(scan.run(), "'Zigzag' is not understood")
