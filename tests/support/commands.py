"""Run commands in this process, and hold a replay in mid-scan through a named pipe."""

import io
import os
import signal
import struct
import subprocess
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from exact_grappa.cli.main import main
from exact_grappa.formats.raw.ismrmrd.writer import scan_writer
from exact_grappa.formats.results.result_file import read_stored_result
from exact_grappa.tools.simulate.simulation import Simulation

from .running import COMMAND

PATIENCE_SECONDS = 120


def call(*arguments):
    """Run `exact-grappa` here, which saves the second that a process costs."""
    out, err, handler = io.StringIO(), io.StringIO(), signal.getsignal(signal.SIGTERM)
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
        main(list(map(str, arguments)))
    signal.signal(signal.SIGTERM, handler)
    return subprocess.CompletedProcess(arguments, ended.value.code, out.getvalue(), err.getvalue())


def small_scan(seed=0, **changes):
    protocol = {"matrix": (16, 16, 8), "coils": 6, "calibration": (8, 6), "noise_lines": 4}
    return Simulation(**protocol | changes, seed=seed)


def written(scan, path):
    scan.write(path)
    return path


def as_stream(scan):
    """Return a simulated scan as an ISMRMRD stream."""
    header = scan.header()
    lines = (struct.pack("<H", 1008) + line.to_bytes() for line in scan.acquisitions())
    return b"".join([struct.pack("<HI", 3, len(header)), header, *lines, struct.pack("<H", 4)])


def volumes(path):
    """Return a result file's series, each (volume, z, y, x)."""
    series = read_stored_result(path).series
    return {number: np.array([image.data[0] for image in series[number]]) for number in series}


def assert_same_result(actual, expected):
    actual, expected = volumes(actual), volumes(expected)
    assert actual.keys() == expected.keys() == {1, 20, 400}
    for number, values in expected.items():
        np.testing.assert_allclose(actual[number], values, rtol=0, atol=1e-6 * values.max())


def names_in(folder):
    """List hidden files too."""
    return sorted(path.name for path in folder.iterdir())


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


@contextmanager
def started(*arguments, command=COMMAND, **options):
    """Give a running process with a group of its own, and end whatever is left of that group."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    with subprocess.Popen(
        [*command, *map(str, arguments)],
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and would hand that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        **options,
    ) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextmanager
def stalled_scan(path):
    """Make `path` a pipe that gives the start of a scan, and then nothing."""
    os.mkfifo(path)
    pipe = os.open(path, os.O_RDWR)
    try:
        os.write(pipe, as_stream(small_scan())[:4000])
        yield path
    finally:
        os.close(pipe)


def is_writing(folder):
    """Say whether an unfinished result lies somewhere in a folder."""
    return any(name.endswith(".partial") for _, _, names in os.walk(folder) for name in names)


def is_stalled(pid):
    """Say whether a process has used no CPU time for a moment."""
    before = psutil.Process(pid).cpu_times()
    time.sleep(0.3)
    return psutil.Process(pid).cpu_times() == before


def reader_of(path, pids):
    """Return which of some processes has a file open, or None."""
    for pid in pids:
        for link in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                if link.readlink() == path:
                    return pid
    return None


def result_of(path, header, lines, *options):
    """Write acquisitions as a raw scan beside `path`, and replay it into `path`."""
    with scan_writer(raw := path.with_suffix(".raw"), header) as append:
        for line in lines:
            append(line)
    done = call("replay", raw, "-o", path, *options)
    assert done.returncode == 0, done.stderr
    return path
