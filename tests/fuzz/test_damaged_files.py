"""A short, seeded run of the fuzzer of stored files."""

import subprocess
import sys

import pytest

from tests.support.running import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="the fuzzer forks, and caps its memory")
def test_damaged_files_give_a_result_or_a_refusal(tmp_path):
    kinds = ["scan", "stream", "result", "model", "noise"]
    command = [sys.executable, "-m", "tests.fuzz.stored_files", tmp_path, "25", *kinds]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("25 files, 0 findings") == len(kinds)
