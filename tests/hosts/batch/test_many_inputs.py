"""`replay` of several scans on one machine."""

import os
import signal
from pathlib import Path

import psutil
import pytest

from exact_grappa.hosts.batch import local_workers
from exact_grappa.hosts.batch.jobs import Job, run_job
from exact_grappa.hosts.chain import find_chain, read_chain
from exact_grappa.version import VERSION
from tests.support.commands import (
    PATIENCE_SECONDS,
    assert_same_result,
    call,
    is_writing,
    names_in,
    reader_of,
    small_scan,
    stalled_scan,
    started,
    wait_for,
    written,
)

CHAIN = read_chain(find_chain("exact_grappa"))


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [written(small_scan(seed), Path(name)) for seed, name in enumerate(["a.h5", "b.mrd"])]


def test_a_bad_file_does_not_stop_the_rest_and_resume_finishes_the_job(scans):
    Path("bad.h5").write_text("not a scan")
    noise = written(small_scan(7, correlation=0.6), Path("noise.h5"))
    options = "--set", "regularization=0.05", "--noise", noise
    first = call("replay", "bad.h5", *scans, "-o", "out", "--jobs", 2, *options)
    assert (first.returncode, first.stdout) == (1, "2 written, 0 skipped, 1 failed\n")
    assert "[3/3]" in first.stderr
    assert first.stderr.splitlines()[-1].startswith("  bad.h5: ")
    assert names_in(Path("out")) == ["a.h5", "b.h5"]
    for scan in scans:
        call("replay", scan, "-o", "alone.h5", "--force", *options)
        assert_same_result(Path("out", scan.stem + ".h5"), Path("alone.h5"))

    Path("bad.h5").write_bytes(scans[0].read_bytes())
    before = Path("out/a.h5").stat()
    second = call("replay", "bad.h5", *scans, "-o", "out", "--resume", *options)
    assert (second.returncode, second.stdout) == (0, "1 written, 2 skipped, 0 failed\n")
    assert Path("out/a.h5").stat().st_mtime_ns == before.st_mtime_ns
    assert_same_result(Path("out/bad.h5"), Path("out/a.h5"))


def test_one_input_goes_into_a_folder_and_force_replaces_it():
    Path("out").mkdir()
    Path("out/a.h5").write_text("old")
    assert call("replay", "a.h5", "-o", "out/", "--force").returncode == 0
    assert call("replay", "a.h5", "-o", "out", "--resume").stdout.startswith("0 written, 1 skipped")


def test_scans_of_one_name_keep_the_folders_that_tell_them_apart(scans, tmp_path):
    sources = [Path("study/s1/raw/scan.h5"), tmp_path / "study/s2/raw/../raw/scan.mrd"]
    for scan, source in zip(scans, sources, strict=True):
        source.resolve().parent.mkdir(parents=True)
        source.write_bytes(scan.read_bytes())
    assert call("replay", *sources, "-o", "out").returncode == 0
    assert names_in(Path("out")) == ["s1", "s2"]
    for scan, subject in zip(scans, ["s1", "s2"], strict=True):
        call("replay", scan, "-o", "alone.h5", "--force")
        assert_same_result(Path("out", subject, "raw/scan.h5"), Path("alone.h5"))
    again = call("replay", *sources, "-o", "out", "--resume")
    assert again.stdout.startswith("0 written, 2 skipped")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.h5 b.mrd A.mrd -o out", "would both be written"),
        ("a.h5 a.h5 -o out", "would both be written"),
        ("b.mrd a.h5 -o . --force", "is an input"),
        ("b.mrd a.h5 -o . --resume", "is an input"),
        ("a.h5 b.mrd -o other --force --noise other/b.h5", "is an input"),
        ("a.h5 b.mrd -o other", "--resume"),
        ("a.h5 b.mrd -o other --resume", "is no result"),
        ("a.h5 b.mrd -o other/b.h5 --force", "need a folder"),
    ],
)
def test_harm_is_refused_before_any_work(arguments, cause):
    Path("other").mkdir()
    Path("other/b.h5").write_text("precious")
    refused = call("replay", *arguments.split())
    assert refused.returncode == 2
    assert cause in refused.stderr
    assert sorted(map(str, Path().rglob("*"))) == ["a.h5", "b.mrd", "other", "other/b.h5"]
    assert Path("other/b.h5").read_text() == "precious"


def test_a_worker_that_dies_fails_only_its_own_scan(scans, tmp_path):
    with (
        stalled_scan(tmp_path / "fatal.h5") as fatal,
        started("replay", fatal, *scans, "-o", "out") as process,
    ):
        wait_for(lambda: is_writing("out"))
        children = [child.pid for child in psutil.Process(process.pid).children()]
        os.kill(reader_of(fatal, children), signal.SIGKILL)
        _, errors = process.communicate(timeout=PATIENCE_SECONDS)
    assert process.returncode == 1
    assert f"{fatal}: its worker died (signal 9)" in errors.splitlines()[-1]
    assert names_in(Path("out")) == ["a.h5", "b.h5"]


@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)]
)
def test_an_interruption_keeps_finished_outputs_only(tmp_path, send, number):
    with (
        stalled_scan(tmp_path / "slow.h5") as slow,
        started("replay", "a.h5", slow, "-o", "out") as process,
    ):
        wait_for(lambda: Path("out/a.h5").exists() and is_writing("out"))
        worker = reader_of(slow, [child.pid for child in psutil.Process(process.pid).children()])
        send(process.pid, number)
        _, errors = process.communicate(timeout=PATIENCE_SECONDS)
        assert not psutil.pid_exists(worker)
    assert process.returncode == 128 + number
    assert "Traceback" not in errors
    assert names_in(Path("out")) == ["a.h5"]


@pytest.mark.parametrize(
    ("jobs", "settings", "threads"),
    [(1, {}, "8"), (3, {}, "2"), (9, {}, "1"), (3, {"threads": 5}, "5")],
)
def test_jobs_share_the_cores(monkeypatch, jobs, settings, threads):
    monkeypatch.setattr(local_workers, "available_cores", lambda: 8)
    shared = local_workers.sharing_cores(CHAIN.with_settings(settings), jobs)
    assert {step.properties["threads"] for step in shared.steps()} == {threads}


@pytest.mark.parametrize(
    ("staging", "version", "cause"), [("unseen", VERSION, "file system"), (".", "0", "install 0")]
)
def test_a_worker_that_is_set_up_wrongly_says_so(tmp_path, staging, version, cause):
    assert cause in run_job(Job(Path("a.h5"), Path(staging), CHAIN, None, version)).error
    assert names_in(tmp_path) == ["a.h5", "b.mrd"]
