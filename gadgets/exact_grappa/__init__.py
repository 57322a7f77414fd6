"""GRAPPA with exact g-factor maps. The names here are the public API; the submodules are not.

`calibrate`, `reconstruct`, `gfactor`, `snr` and `console` are the targets of a chain's <execute>.
The others work on NumPy arrays; see docs/python-api.md and docs/noise-statistics.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from .version import VERSION as __version__

if TYPE_CHECKING:
    from .api import ExactGrappaWarning, apply, fit, noise_maps
    from .core.errors import ExactGrappaError
    from .core.maps import Maps
    from .core.model import Model
    from .core.model_file import load_model, save_model
    from .hosts.gadgetron import calibrate, console, gfactor, reconstruct, snr
    from .noise_statistics import coil_covariance, part_variances, region_noise, voxel_correlation

__all__ = [
    "ExactGrappaError",
    "ExactGrappaWarning",
    "Maps",
    "Model",
    "__version__",
    "apply",
    "calibrate",
    "coil_covariance",
    "console",
    "fit",
    "gfactor",
    "load_model",
    "noise_maps",
    "part_variances",
    "reconstruct",
    "region_noise",
    "save_model",
    "snr",
    "voxel_correlation",
]

# Names load on first use, so that `exact-grappa --help` does not wait for NumPy.
_MODULES = {
    "api": ("ExactGrappaWarning", "apply", "fit", "noise_maps"),
    "core.errors": ("ExactGrappaError",),
    "core.maps": ("Maps",),
    "core.model": ("Model",),
    "core.model_file": ("load_model", "save_model"),
    "hosts.gadgetron": ("calibrate", "console", "gfactor", "reconstruct", "snr"),
    "noise_statistics": ("coil_covariance", "part_variances", "region_noise", "voxel_correlation"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
