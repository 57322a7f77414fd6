"""A file that is close to a format that is read gets the way to that format."""

import io

import pytest

from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.raw.ismrmrd.stream import read_stream
from exact_grappa.formats.raw.scan_file import open_scan
from tests.support import twix
from tests.support.scans import make_2d


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("k.hdr", b"# Dimensions\n4 4 1 2\n", "name the .cfl beside it"),
        ("meas.dat", b"some other program's numbers", "does not begin as Siemens raw data"),
        ("meas.dat", b"", "does not begin as Siemens raw data"),
        ("scan.raw", bytes(64), "Going by its name, it is Philips raw data"),
    ],
    ids=["header", "text", "empty", "name alone"],
)
def test_it_is_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ExactGrappaError, match=cause), open_scan(tmp_path / name):
        pass


@pytest.mark.parametrize("vb", [True, False])
def test_siemens_data_in_a_pipe(tmp_path, vb):
    raw = twix.write_dat(tmp_path / "a.dat", twix.Measurement({}, {}, []), vb=vb).read_bytes()
    with pytest.raises(ExactGrappaError, match="cannot be read from a pipe"):
        read_stream(io.BytesIO(raw), "standard input", "")


def test_the_content_outweighs_the_ending(tmp_path):
    scan = make_2d()
    (path := tmp_path / "stream.dat").write_bytes(scan.stream())
    with open_scan(path) as opened:
        assert len(list(opened.messages)) == len(scan.acquisitions())
