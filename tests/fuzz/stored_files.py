"""Damage stored files, and read them: python -m tests.fuzz.stored_files FOLDER FILES [KIND...]

KIND is scan, stream, result, model or noise. Most of these are parsed by the HDF5 library, into
which a coverage-guided fuzzer cannot see, so bytes are changed at random. Each damaged file is read
in a process of its own, and FOLDER keeps those that give a finding.
"""

import logging
import os
import resource
import signal
import sys
import traceback
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from exact_grappa.api.models import load_model
from exact_grappa.api.results import read_result
from exact_grappa.common.errors import ExactGrappaError
from exact_grappa.formats.noise_store import NoiseStore
from exact_grappa.formats.raw.scan_file import open_scan
from exact_grappa.hosts.chain import find_chain, read_chain
from exact_grappa.hosts.replay import read_noise, replay_file
from tests.fuzz.parsers import model_seeds
from tests.support.commands import as_stream, small_scan, written

SCAN = small_scan(matrix=(8, 12, 1), coils=2, pattern="2", calibration=(8, 1), noise_lines=1)
ADDRESS_SPACE = 2**32
MOST_GROWTH_KIB = 200_000
"""The files have under 100 kB, so a reader that grows by more has believed a false size."""
MOST_CPU_SECONDS = 5
EXTREMES = [b"\0", b"\xff", b"\x7f", b"\x01", b"\0\0\0\0", b"\xff\xff\xff\x7f", b"\xff" * 8]


def replay_beside(path):
    chain = read_chain(find_chain("exact_grappa"))
    replay_file(path, path.with_name("output.h5"), chain, lambda _: None)
    path.with_name("output.h5").unlink()


def read_stored_noise(path):
    with open_scan(path.parents[1] / "scan.h5") as scan:
        NoiseStore(path.parent).named(scan.header.measurement_id)


READERS = {
    "scan": replay_beside,
    "stream": replay_beside,
    "result": read_result,
    "model": load_model,
    "noise": read_stored_noise,
}


def write_valid(kind, folder):
    """Write a valid file of a kind, alone in a new folder inside `folder`, and return its path."""
    scan = written(SCAN, folder / "scan.h5")
    path = folder / kind / "input"
    path.parent.mkdir()
    if kind == "noise":
        NoiseStore(path.parent).remember(read_noise(scan))
        return next(path.parent.iterdir())
    if kind == "result":
        replay_file(scan, path, read_chain(find_chain("exact_grappa")), lambda _: None)
    else:
        contents = {"scan": scan.read_bytes(), "stream": as_stream(SCAN)}
        path.write_bytes(contents.get(kind) or next(model_seeds()))
    return path


def damaged(valid, seed):
    """Cut a file short, or change a few bytes in or near those that are not zero."""
    rng = np.random.default_rng(seed)
    if rng.random() < 0.05:
        return valid[: rng.integers(len(valid))]
    data = bytearray(valid)
    used = np.flatnonzero(np.frombuffer(valid, np.uint8))
    for place in rng.choice(used, rng.integers(1, 5)):
        start = place + rng.integers(4)
        new = rng.bytes(1) if rng.random() < 0.5 else EXTREMES[rng.integers(len(EXTREMES))]
        data[start : start + len(new)] = new
    return bytes(data[: len(valid)])


def finding(kind, path):
    """Read a file in a child process. Return what went wrong, or None for a result or a refusal."""
    reader, writer = os.pipe()
    pid = os.fork()
    if pid == 0:
        try:
            os.write(writer, _read_under_limits(kind, path).encode()[:4000])
        finally:
            os._exit(0)
    os.close(writer)
    _, status = os.waitpid(pid, 0)
    with open(reader, errors="replace") as pipe:
        said = pipe.read()
    left = [other for other in path.parent.iterdir() if other != path]
    for other in left:
        other.unlink()
    if os.WIFSIGNALED(status):
        return f"ended by {signal.Signals(os.WTERMSIG(status)).name}"
    return said or ("a file was left" if left else None)


def _read_under_limits(kind, path):
    resource.setrlimit(resource.RLIMIT_AS, (ADDRESS_SPACE, ADDRESS_SPACE))
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_CPU_SECONDS, MOST_CPU_SECONDS + 1))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    logging.disable()
    warnings.simplefilter("ignore")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    try:
        with suppress(ExactGrappaError):
            READERS[kind](path)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{type(error).__name__} in {place.name} of {Path(place.filename).name}: {error}"
    growth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return "took too much memory" if growth > MOST_GROWTH_KIB else ""


def fuzz(kind, folder, files):
    """Read so many damaged files of a kind, and print each finding. Return their number."""
    folder.mkdir(parents=True)
    path = write_valid(kind, folder)
    valid, findings = path.read_bytes(), 0
    READERS[kind](path)  # The children then have everything imported.
    for seed in range(files):
        path.write_bytes(damaged(valid, seed))
        found = finding(kind, path)
        if found:
            findings += 1
            (folder / f"seed-{seed}").write_bytes(path.read_bytes())
            print(f"{kind}, seed {seed}: {found}", flush=True)
    print(f"{kind}: {files} files, {findings} findings", flush=True)
    return findings


def main(folder, files, *kinds):
    findings = [fuzz(kind, Path(folder, kind), int(files)) for kind in kinds or READERS]
    sys.exit(any(findings))


if __name__ == "__main__":
    main(*sys.argv[1:])
