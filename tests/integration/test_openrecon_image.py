"""The image of `make openrecon`, used as a scanner would: knowing nothing but its label."""

import json

import pytest

from exact_grappa import __version__
from tests.support.docker import Container, docker, shell
from tests.support.online import LOOPBACK, simulated, split_noise
from tests.support.openrecon import (
    LABEL_NAME,
    assert_console_slices,
    console_defaults,
    decoded_label,
    send_as_scanner,
)
from tests.support.running import ROOT

pytestmark = pytest.mark.integration


@pytest.fixture(scope="module")
def openrecon_image(base):
    shell("make", "openrecon", f"BASE_IMAGE={base}", "IMAGE=exact-grappa-test", cwd=ROOT)
    return "exact-grappa-test-openrecon"


@pytest.fixture(scope="module")
def label(openrecon_image):
    labels = docker("inspect", "--format", "{{json .Config.Labels}}", openrecon_image)
    return decoded_label(json.loads(labels)[LABEL_NAME])


@pytest.fixture(scope="module")
def container(openrecon_image, label):
    """The image, started with no command and no volume, and with the memory that it asks for."""
    needs = label["reconstruction"]
    options = f"--publish={LOOPBACK}::{needs['port']}", f"--memory={needs['min_required_memory']}m"
    # Docker prints the container's ID last, after any warning.
    started = Container(docker("run", "--detach", *options, openrecon_image).split()[-1])
    try:
        started.wait_until_healthy()
        yield started
    finally:
        docker("rm", "--force", started.name)


@pytest.fixture(scope="module")
def address(container, label):
    published = docker("port", container.name, label["reconstruction"]["port"])
    return LOOPBACK, int(published.rpartition(":")[2])


def test_the_server_runs_as_root_in_the_labelled_version(container, label):
    assert docker("exec", container.name, "id", "-u") == "0"
    installed = docker("exec", container.name, "exact-grappa", "--version").split()[-1]
    assert label["general"]["version"] == installed == __version__


def test_the_last_entry_of_every_menu_gives_slices(address, label):
    parameters = {menu["id"]: menu["values"][-1]["id"] for menu in label["parameters"]}
    scan = simulated(noise_lines=16, repetitions=2)
    assert_console_slices(send_as_scanner(address, scan, parameters), scan, parameters)


def test_a_scan_without_parameters_gives_slices(address, label):
    scan = simulated(noise_lines=16)
    assert_console_slices(send_as_scanner(address, scan), scan, console_defaults(label))


@pytest.mark.parametrize(
    ("name", "seed"), [("openrecon", 1), ("default_measurement_dependencies.xml", 2)]
)
def test_the_scan_uses_the_noise_of_its_adjustment(address, label, name, seed):
    """Each case has other noise, so that it cannot pass on what an earlier one left."""
    assert label["reconstruction"]["can_process_adjustment_data"]
    whole = simulated(noise_lines=16, seed=seed)
    adjustment, scan = split_noise(whole)
    assert not send_as_scanner(address, adjustment, name=name).series
    output = send_as_scanner(address, scan, console_defaults(label))
    assert output.attribute("NoiseSource") == "separate"
    assert_console_slices(output, whole, console_defaults(label))
