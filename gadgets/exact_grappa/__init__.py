"""GRAPPA with exact g-factor maps. The names here are the public API; the submodules are not.

For files, `replay` reconstructs a raw scan, and `read_result` reads a stored result. For NumPy
arrays, `fit` gives a `Model`, from which `apply` makes the image and `noise_maps` the maps.
docs/reference/python-api.md describes these and the other functions.

`calibrate`, `reconstruct`, `gfactor`, `snr` and `console` are the gadgets. They are not for calling
from Python: Gadgetron finds them here, as the targets of a chain's <execute>.
"""

import sys
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from exact_grappa.version import VERSION as __version__

if TYPE_CHECKING:
    from exact_grappa.api.arrays import Maps, apply, fill, noise_maps
    from exact_grappa.api.fitting import fit
    from exact_grappa.api.models import load_model, save_model
    from exact_grappa.api.noise_statistics import (
        coil_covariance,
        part_variances,
        region_noise,
        voxel_correlation,
    )
    from exact_grappa.api.results import Result, read_result, replay
    from exact_grappa.api.scans import read_scan
    from exact_grappa.api.wording import ExactGrappaWarning
    from exact_grappa.common.errors import ExactGrappaError
    from exact_grappa.core.grappa.model import Model
    from exact_grappa.hosts.gadgetron.gadgets import calibrate, console, gfactor, reconstruct, snr

__all__ = [
    "ExactGrappaError",
    "ExactGrappaWarning",
    "Maps",
    "Model",
    "Result",
    "__version__",
    "apply",
    "calibrate",
    "coil_covariance",
    "console",
    "fill",
    "fit",
    "gfactor",
    "load_model",
    "noise_maps",
    "part_variances",
    "read_result",
    "read_scan",
    "reconstruct",
    "region_noise",
    "replay",
    "save_model",
    "snr",
    "voxel_correlation",
]

_NAMES_BY_MODULE = {
    "api.arrays": ("Maps", "apply", "fill", "noise_maps"),
    "api.fitting": ("fit",),
    "api.models": ("load_model", "save_model"),
    "api.noise_statistics": (
        "coil_covariance",
        "part_variances",
        "region_noise",
        "voxel_correlation",
    ),
    "api.results": ("Result", "read_result", "replay"),
    "api.scans": ("read_scan",),
    "api.wording": ("ExactGrappaWarning",),
    "common.errors": ("ExactGrappaError",),
    "core.grappa.model": ("Model",),
    "hosts.gadgetron.gadgets": ("calibrate", "console", "gfactor", "reconstruct", "snr"),
}
"""Where each public name is defined. A new name goes here, in `__all__`, and in the imports above,
which only type checkers and the manual's generator read."""


def _imported(module: str) -> ModuleType:
    """Import a module, and keep the user's warning filters in force.

    As ismrmrd is imported, it puts a filter for all warnings in front of the others.
    """
    if module in sys.modules:
        return import_module(module)
    with warnings.catch_warnings():
        return import_module(module)


def __getattr__(name: str) -> object:
    """Import a public name when it is used (PEP 562).

    Every command imports this package, and `exact-grappa --help` should not wait for NumPy.
    """
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(_imported(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
