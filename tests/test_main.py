"""The command's own process."""

import os

import pytest

from exact_grappa.__main__ import run


@pytest.mark.parametrize(
    ("given", "expected"), [({}, "16"), ({"OPENBLAS_THREAD_TIMEOUT": "20"}, "20")]
)
def test_openblas_gets_a_timeout_unless_the_user_set_one(monkeypatch, given, expected):
    monkeypatch.setattr(os, "environ", dict(given))
    monkeypatch.setattr("exact_grappa.cli.main.main", lambda: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    run()
    assert os.environ["OPENBLAS_THREAD_TIMEOUT"] == expected
