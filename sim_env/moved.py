"""Modules that have moved stay importable from where an earlier release had them."""

import sys
from types import ModuleType


def keep_importable(old_package: str, *modules: ModuleType) -> None:
    """Let each module be imported from `old_package` too, under its own last name."""
    for module in modules:
        name = module.__name__.rpartition(".")[2]
        sys.modules[f"{old_package}.{name}"] = module
        setattr(sys.modules[old_package], name, module)
