"""A command that cannot finish its file exits 1, with one line and no file."""

import resource
from contextlib import contextmanager
from importlib import import_module

import pytest

from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from tests.support.commands import call, names_in, small_scan, written
from tests.support.online import serving, simulated
from tests.support.running import ROOT, cli


@contextmanager
def room_for(size):
    """Let no file of this process, or of one that it starts, grow past `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(autouse=True)
def _whole_caches(monkeypatch):
    """Under the limit, Python and Matplotlib would leave their caches cut short."""
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    import_module("matplotlib.font_manager")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    raw = written(small_scan(), folder / "raw.h5")
    assert call("replay", raw, "-o", folder / "result.h5").returncode == 0
    with serving() as (_, port):
        yield {"raw": raw, "result": folder / "result.h5", "port": port, "root": ROOT}


@pytest.mark.parametrize(
    "command",
    [
        "simulate out --matrix 16x16x8 --calibration 8x6",
        "replay {raw} -o out",
        "send {raw} -o out --port {port}",
        "demo --out .",
        "export {result} -o .",
        "report {result} -o out",
        "gfactor {root}/tests/released/model_1.npz -o out",
    ],
    ids=lambda command: command.split()[0],
)
def test_one_line_and_no_file(inputs, tmp_path, command):
    with room_for(500):
        done = cli(*(word.format(**inputs) for word in command.split()), cwd=tmp_path)
    assert done.returncode == 1 and names_in(tmp_path) == []
    (line,) = done.stderr.splitlines()
    assert line.startswith("error: cannot write") and "File too large; make room" in line
    assert "partial" not in line


def test_a_batch_names_each_scan(inputs, tmp_path):
    with room_for(9000):
        done = cli("replay", inputs["raw"], "-o", tmp_path)
    assert done.returncode == 1 and names_in(tmp_path) == []
    assert f"raw.h5: cannot write '{tmp_path}': File too large" in done.stderr


def test_the_disk_may_fill_at_any_byte(tmp_path):
    scan = simulated(repetitions=4)
    whole = scan.write(tmp_path / "whole.h5").stat().st_size
    for size in (0, 100, 3000, *range(whole // 9, whole, whole // 9), whole - 1):
        with (
            pytest.raises(OSError, match="File too large"),
            room_for(size),
            scan_writer(tmp_path / "cut.h5", scan.xml) as append,
        ):
            for line in scan.lines:
                append(line)
