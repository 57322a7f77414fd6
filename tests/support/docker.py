"""Docker for the integration tests: a base image without a registry, and containers."""

import hashlib
import json
import os
import platform
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.online import wait_until
from tests.support.running import ROOT

BUILD_SECONDS = 1200


def shell(*command, check=True, timeout=BUILD_SECONDS, **options):
    """Run a program. Return its output, or None if it failed and `check` is off."""
    finished = subprocess.run(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
        **options,
    )
    assert not (check and finished.returncode), f"{command}:\n{finished.stdout[-4000:]}"
    return None if finished.returncode else finished.stdout.strip()


def docker(*arguments, **options):
    return shell("docker", *arguments, **options)


def require_engine():
    if not shutil.which("docker") or docker("version", check=False) is None:
        pytest.skip("no Docker engine answers")


def compose_command():
    """Return the plugin if there is one, or else the older program."""
    return (
        ["docker", "compose"] if docker("compose", "version", check=False) else ["docker-compose"]
    )


def _requirements():
    """Return what building and running the package takes."""
    lists = re.findall(
        r"^(?:requires|dependencies) = \[(.*?)\]$",
        (ROOT / "pyproject.toml").read_text(),
        re.M | re.S,
    )
    return re.findall(r'"(.+?)"', "".join(lists))


def _apt_source():
    """Return this machine's release, and the configured source that it comes from."""
    release = platform.freedesktop_os_release()["VERSION_CODENAME"]
    listed = shell("apt-get", "update", "--print-uris")
    return release, re.search(rf"'(\S+)/dists/{release}/InRelease'", listed)[1]


def _bootstrap(root):
    """Unpack a small system with Python. Configuring it takes minutes, and nothing needs that."""
    release, source = _apt_source()
    options = "--foreign", "--variant=minbase", "--include=python3-venv"
    shell("debootstrap", *options, release, root, source)
    unpack = 'dpkg-deb --fsys-tarfile "$0" | tar -x --keep-directory-symlink -C "$1"'
    for package in (root / "var/cache/apt/archives").glob("*.deb"):
        shell("sh", "-c", unpack, package, root)
        package.unlink()


def _download_wheels(folder):
    """Fetch wheels for the Python of this machine's release, which the base will have too."""
    version = shell("/usr/bin/python3", "-c", "import sys; print(*sys.version_info[:2], sep='.')")
    options = "--python-version", version, "--only-binary", ":all:", "--dest", folder
    shell(sys.executable, "-m", "pip", "download", *options, *_requirements())


def _import_base(tag):
    assert shutil.which("debootstrap") and os.geteuid() == 0, (
        "no image can be pulled, so the tests make one, which takes debootstrap and root"
    )
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as pool:
        root, wheels, archive = (Path(folder, name) for name in ("root", "wheels", "base.tar"))
        downloading = pool.submit(_download_wheels, wheels)
        _bootstrap(root)
        downloading.result()
        wheels.rename(root / "wheels")
        left_out = "proc", "dev", "debootstrap", "usr/share/doc", "usr/share/locale", "var/lib/apt"
        shell("tar", "-cf", archive, "-C", root, *(f"--exclude=./{name}" for name in left_out), ".")
        settings = "PATH=/usr/sbin:/usr/bin:/sbin:/bin PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels"
        docker("import", "--change", f"ENV {settings}", archive, tag)


def base_image():
    """Return $BASE_IMAGE, the Dockerfile's default if it can be had, or else a base made here."""
    if named := os.environ.get("BASE_IMAGE"):
        return named
    official = re.search(r"ARG BASE_IMAGE=(\S+)", (ROOT / "Dockerfile").read_text())[1]
    own = "exact-grappa-test-base:" + hashlib.sha256(str(_requirements()).encode()).hexdigest()[:12]
    for tag in (official, own):
        if docker("image", "inspect", tag, check=False):
            return tag
    if docker("pull", official, check=False):
        return official
    _import_base(own)
    return own


class Container:
    """A container that a test started."""

    def __init__(self, name):
        self.name = name

    def state(self):
        return json.loads(docker("inspect", "--format", "{{json .State}}", self.name))

    def log(self):
        return docker("logs", self.name)

    def address(self):
        template = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}"
        return docker("inspect", "--format", template, self.name)

    def wait_for_log(self, text, times=1, **options):
        def seen():
            running, log = self.state()["Running"], self.log()
            assert running or log.count(text) >= times, log
            return log.count(text) >= times

        wait_until(seen, **options)

    def wait_until_healthy(self):
        wait_until(lambda: self.state()["Health"]["Status"] == "healthy")

    def exit_status(self, seconds=120):
        return int(docker("wait", self.name, timeout=seconds))


class Network:
    """A private network with no way out. Its containers all see `folder` as /data."""

    def __init__(self, image, folder):
        self.name, self.folder = f"exact-grappa-test-{secrets.token_hex(4)}", folder
        self._image, self._containers = image, []
        folder.chmod(0o777)  # For the image's own user.
        docker("network", "create", "--internal", self.name)

    def start(self, host, *command, options=()):
        """Start a container, which the others reach as `host`."""
        self._containers.append(name := f"{self.name}-{len(self._containers)}")
        placement = "--name", name, "--network", self.name, "--network-alias", host
        docker(
            "run", "-d", *placement, "-v", f"{self.folder}:/data", *options, self._image, *command
        )
        return Container(name)

    def close(self):
        docker("rm", "--force", *self._containers, check=False)
        docker("network", "rm", self.name)
