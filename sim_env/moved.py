"""Modules and attributes that have moved still answer where an earlier release had them."""

import importlib
import operator
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)
_NEW_NAMES: dict[str, str] = {}


def keep_importable(old_package: str, *modules: ModuleType) -> None:
    """Let each module be imported from `old_package` too, under its own last name."""
    for module in modules:
        name = module.__name__.rpartition(".")[2]
        sys.modules[f"{old_package}.{name}"] = module
        setattr(sys.modules[old_package], name, module)


class _Redirector:
    """Finds a module under its old name, and loads the new one in its place."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _NEW_NAMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_NEW_NAMES[module.__name__])


sys.meta_path.append(_Redirector())


def redirect(old_package: str, **new_names: str) -> None:
    """As `keep_importable`, for modules that were renamed too, or that must not be loaded before they are asked for."""
    _NEW_NAMES.update({f"{old_package}.{old}": new for old, new in new_names.items()})


def answers_for(part: str, names: str) -> Callable[[Class], Class]:
    """A class decorator that lets these attributes of a part be read and set as the object's own."""

    def forwarded(name: str) -> property:
        owner = operator.attrgetter(part)
        return property(operator.attrgetter(f"{part}.{name}"), lambda self, value: setattr(owner(self), name, value))

    def decorate(cls: Class) -> Class:
        for name in names.split():
            setattr(cls, name, forwarded(name))
        return cls

    return decorate
