"""What the commands print."""

import os

from tests.support.commands import small_scan, written
from tests.support.running import cli


def test_a_name_that_the_code_page_lacks_is_escaped(tmp_path):
    scan, output = written(small_scan(), tmp_path / "scan.h5"), tmp_path / "\u7ed3\u679c.h5"
    done = cli("replay", scan, "-o", output, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 0, done.stderr
    assert r"\u7ed3\u679c.h5: 1 x image" in done.stdout
