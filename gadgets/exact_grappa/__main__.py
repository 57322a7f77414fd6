"""The command `exact-grappa` as a process of its own, which may be tuned to start and end quickly.

Nothing here touches a program that only imports the package.
"""

import gc
import os
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import LazyLoader
from types import ModuleType
from typing import Any

from exact_grappa.common.memory import reuse_temporaries

_UNUSED = ("numpy.f2py", "numpy.testing")
"""SciPy imports these by way of `from numpy import *`."""


class _Deferring:
    """Finds the unused modules, and leaves their loading to their first use."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, _: object = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in _UNUSED else None
        if spec and spec.loader:
            spec.loader = LazyLoader(spec.loader)
        return spec


class _HeaderClasses(ModuleType):
    """Stands in for `ismrmrd.xsd`, which takes as long to load as NumPy, until it is used."""

    def __init__(self) -> None:
        super().__init__("ismrmrd.xsd")
        for name in ("CreateFromDocument", "ToXML", "ismrmrdHeader"):  # ismrmrd imports these.
            setattr(self, name, partial(self._call, name))

    def _call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return self.__getattr__(name)(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def run() -> None:
    """Run the command line, and exit."""
    # OpenBLAS starts a thread for each core as it loads, and they would spin beside the imports.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    sys.meta_path.insert(0, _Deferring())
    stand_in = _HeaderClasses()
    sys.modules.setdefault(stand_in.__name__, stand_in)
    reuse_temporaries()
    from exact_grappa.cli.main import main

    try:
        main()
    finally:
        gc.freeze()  # The interpreter would search all the modules for garbage, several times.


if __name__ == "__main__":
    run()
