"""The OpenRecon label, and that `serve` takes whatever its console can send."""

import re
from itertools import product

import pytest

from exact_grappa import __version__
from exact_grappa.common.settings import Settings, parse_settings
from exact_grappa.hosts.openrecon import docker_label
from tests.support.online import simulated
from tests.support.openrecon import (
    LABEL_NAME,
    assert_console_slices,
    console_defaults,
    decoded_label,
    send_as_scanner,
)

LABEL = decoded_label(docker_label().removeprefix(LABEL_NAME + "="))
DEFAULTS = console_defaults(LABEL)
MENUS = {menu["id"]: [value["id"] for value in menu["values"]] for menu in LABEL["parameters"]}
SETTINGS = [name for name in MENUS if name != "config"]
CHANGES = [{name: value} for name in MENUS for value in MENUS[name] if value != DEFAULTS[name]]


def test_the_label_has_the_version_of_the_package():
    assert LABEL["general"]["version"] == __version__
    later = decoded_label(docker_label("7.8.9").partition("=")[2])
    assert later["general"]["version"] == "7.8.9" and __version__ not in str(later)


def test_a_version_that_a_scanner_would_refuse_gives_no_label():
    with pytest.raises(ValueError, match=r"three numbers, and this is 1\.2\.0rc1"):
        docker_label("1.2.0rc1")


def test_the_menus_keep_to_openrecons_rules():
    assert len(MENUS) == len(LABEL["parameters"]) <= 14
    assert [name for name in MENUS if not re.fullmatch("[A-Za-z0-9]+", name)] == []


def test_the_console_starts_from_the_default_settings():
    assert parse_settings({name: DEFAULTS[name] for name in SETTINGS}) == Settings()


def test_every_combination_is_valid_and_means_something_else():
    combinations = list(product(*(MENUS[name] for name in SETTINGS)))
    parsed = {parse_settings(dict(zip(SETTINGS, values, strict=True))) for values in combinations}
    assert len(parsed) == len(combinations)


@pytest.mark.parametrize("change", [{}, *CHANGES], ids=str)
@pytest.mark.parametrize("matrix", [(16, 16, 12), (32, 32, 1)], ids=["3D", "2D"])
def test_every_value_gives_slices_for_a_console(server, matrix, change):
    scan, parameters = simulated(matrix=matrix, noise_lines=16), DEFAULTS | change
    assert_console_slices(send_as_scanner(server, scan, parameters), scan, parameters)
