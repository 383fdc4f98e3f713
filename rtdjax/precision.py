"""Turning on JAX's 64-bit floats without importing it, and without a variable that children would inherit."""

import importlib.abc
import importlib.util
import sys
from typing import Any


class _OnImport(importlib.abc.MetaPathFinder):
    """Finds JAX as Python would, and sets the switch as soon as it is loaded."""

    is_looking = False

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> Any:
        if fullname != "jax" or self.is_looking:
            return None
        self.is_looking = True
        try:
            spec: Any = importlib.util.find_spec(fullname)
        finally:
            self.is_looking = False
        if spec is not None:
            load = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (load(module), turn_on_64_bits())[0]
        return spec


def turn_on_64_bits() -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _OnImport())
