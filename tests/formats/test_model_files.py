"""Model files that are damaged or inconsistent."""

import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.core.propagation.maps import exact_maps
from exact_grappa.formats.model_file import read_model
from tests.fuzz.parsers import model_arrays

GOOD = model_arrays()
"""The arrays of a valid model: two coils, and three lines of which the middle one is filled."""


def saved(**changes):
    """Return a model file. A change is an array, the bytes of a member, or None to leave it out."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in (GOOD | changes).items():
            if value is not None:
                content = value if isinstance(value, bytes) else as_npy(value)
                archive.writestr(f"{name}.npy", content)
    return stream


def as_npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def member(header, body=b""):
    """Return the bytes of an .npy file of version 1 with any text as its header."""
    return b"\x93NUMPY\1\0" + len(header).to_bytes(2, "little") + header.encode() + body


def declared(kind, shape, body=b""):
    """Return the bytes of an .npy file that claims a type and a shape, whatever its body holds."""
    return member(f"{{'descr': {kind!r}, 'fortran_order': False, 'shape': {shape}}}", body)


REFUSED = [
    ({"weights": None}, "weights is missing"),
    ({"mask": np.ones(3, bool)}, r"must be \(z, y\)"),
    ({"mask": np.array([[1, 0, 2]])}, "only true and false"),
    ({"mask": np.zeros((1, 3), bool)}, "no line"),
    ({"mask": np.ones((1, 3), bool)}, "target names a line"),
    ({"source": GOOD["target"]}, "source names a line"),
    ({"source": GOOD["source"] - 1}, "source must hold whole numbers"),
    ({"target": GOOD["target"] + 0.5}, "target must hold whole numbers"),
    ({"kernel": np.array([0, 2])}, "kernel must hold whole numbers"),
    ({"kernel": np.array([0])}, "call for"),
    ({"weights": np.ones((2, 2, 2, 2))}, "must be odd"),
    ({"weights": np.ones((2, 3, 2, 2))}, "more than the readout"),
    ({"weights": GOOD["weights"] * np.nan}, "weights holds NaN"),
    ({"weights": GOOD["weights"] * 1e20}, "largest value in weights"),
    ({"covariance": np.eye(3)}, "covariance has shape"),
    ({"covariance": np.array([[1, 1], [0, 1]])}, "not Hermitian"),
    ({"covariance": np.diag([1, -1])}, "not positive"),
    ({"covariance": np.zeros((2, 2))}, "all zeros"),
    ({"covariance": np.eye(2) * 1e-310}, "largest value in covariance"),
    ({"covariance": np.eye(2) * 1e300}, "largest value in covariance"),
    ({"pseudo_covariance": 3 * np.eye(2)}, "larger than any noise"),
    ({"combination": GOOD["combination"] * 1e-30}, "largest value in combination"),
    ({"mask": np.array([[{}, 0, 1]], object)}, "does not suit"),
    ({"mask": declared("a1", (1, 3), b"101")}, "does not suit|not a whole"),
    ({"mask": declared("|b1", (-1, -3), b"101")}, "cut short"),
    ({"mask": declared("|b1", (1, 3), b"1")}, "not a whole"),
    ({"mask": member("{'descr': (")}, "not a whole"),
    ({"mask": member("-" * 3900 + "1")}, "not a whole"),
    ({"profile": np.ones(99)}, "profile has shape"),
    ({"line_variance": -np.ones((1, 3))}, "line_variance must hold factors"),
    ({"prescan_size": np.array([2, 2])}, "more samples"),
    ({"layout": np.array([3, 3])}, "layout must be"),
    ({"mask": b"text"}, "not a whole"),
]


@pytest.mark.parametrize(("changes", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_refusals(changes, cause):
    with pytest.raises(ExactGrappaError, match=f"model file m: .*({cause})"):
        read_model(saved(**changes), "m")


@pytest.mark.parametrize(
    "changes",
    [
        {"combination": declared("<c8", (128, 512, 512, 512))},
        {"kernel": declared("<i8", (2**22,), bytes(2**25))},
        {"mask": b"\x93NUMPY\2\0" + (2**25).to_bytes(4, "little") + b" " * 2**25},
    ],
    ids=["claimed", "inconsistent", "long header"],
)
def test_large_sizes_are_refused_before_memory_is_taken(changes):
    stream = saved(**changes)
    tracemalloc.start()
    try:
        with pytest.raises(ExactGrappaError):
            read_model(stream, "m")
        _, peak_bytes = tracemalloc.get_traced_memory()
        assert peak_bytes < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "changes",
    [
        {"mask": declared("|b1", "(1L, 3L)", b"\1\0\1")},
        {"mask": GOOD["mask"].astype(float), "kernel": GOOD["kernel"].astype("f2")},
        {"weights": np.asfortranarray(GOOD["weights"].astype(">c16"))},
        {"target": GOOD["target"].astype(np.uint8), "covariance": np.eye(2, dtype=np.int8)},
    ],
)
def test_other_types_give_the_same_maps(changes):
    maps, expected = (exact_maps(read_model(stream, "m")) for stream in (saved(**changes), saved()))
    np.testing.assert_allclose(maps.noise, expected.noise, rtol=1e-6)


@pytest.mark.parametrize(("covariance", "combination"), [(2e-30, 2e-12), (5e29, 5e11)])
def test_the_extremes_of_scale_keep_g(covariance, combination):
    scaled = saved(
        covariance=covariance * GOOD["covariance"],
        combination=combination * GOOD["combination"],
        pseudo_covariance=None,
    )
    maps, expected = (exact_maps(read_model(stream, "m")) for stream in (scaled, saved()))
    np.testing.assert_allclose(maps.gfactor, expected.gfactor, rtol=1e-5)
    np.testing.assert_allclose(
        maps.noise, expected.noise * covariance**0.5 * combination, rtol=1e-5
    )
