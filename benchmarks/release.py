"""The last release, from the git history, to measure against."""

import compileall
import os
import subprocess
from pathlib import Path

from .scans import FOLDER

COMMIT = "de280a2"


def release_environment() -> dict[str, str] | None:
    """Return an environment in which Python imports the release, or None if git lacks it."""
    folder = FOLDER / COMMIT
    if not (folder / "gadgets").exists():
        command = ["git", "archive", COMMIT, "gadgets", "recon_chains"]
        archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
        if archive.returncode:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        compileall.compile_dir(folder, quiet=1)
    return os.environ | {"PYTHONPATH": str(folder / "gadgets")}
