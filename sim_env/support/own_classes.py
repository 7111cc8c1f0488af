"""What a user's own objectives and channel models have in common: their options, and their names.

A scenario holds such an object as a name, which tables can show and files can store:

    Class:option=value#digest

The digest covers the object's data, and says nothing of its code. Stored results hold these digests, so what they cover
must not change.
"""

import copy
import inspect
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Generic, Self, TypeVar

import numpy as np

from sim_env.errors import InputError, require_real, resolve_name
from sim_env.support.digests import contents_of, digest_of
from sim_env.support.names import names_a_class, split_options

DIGEST_MARK = "#"
"""Stands between the readable part of a name and its digest."""
DIGEST_LENGTH = 8
"""The number of characters after the mark."""
DIGEST_PREFIX = "x"
"""Begins each digest. One that begins with a hexadecimal digit comes from release 0.3, and covers the code too."""
_LONGEST_OPTION = 24
"""The most characters of an option's value that a name shows. A longer value only enters the digest."""

_Attached = TypeVar("_Attached")
_Stored = TypeVar("_Stored")


class NameWithCode(str, Generic[_Attached]):
    """A name, with the object that it stands for attached.

    Files hold the text alone, so reading them runs nothing. A name that comes from a file can therefore be shown and
    compared, but has nothing attached.

    Args:
        text: The name.
        original: The object. It is never called, and serves as the original of each `new_instance`.
    """

    __slots__ = ("_original",)
    _original: _Attached | None

    role = ""
    """What the object is, for messages, such as "objective"."""
    setting = ""
    """The setting that takes it."""

    def __new__(cls, text: str, original: _Attached | None = None) -> Self:
        name = super().__new__(cls, text)
        name._original = original
        return name

    @classmethod
    def from_file(cls, given: _Stored) -> _Stored | Self:
        """Make a setting, as a file gives it, safe for a scenario, which would run a `file.py:Class`.

        Returns:
            For such a text, a name with nothing attached. Anything else is returned as it is.
        """
        if isinstance(given, str) and not isinstance(given, cls):
            without_options, _ = split_options(given)
            if names_a_class(without_options):
                return cls(given)
        return given

    @property
    def runnable(self) -> bool:
        """Whether the object is attached."""
        return self._original is not None

    def require_runnable(self) -> _Attached:
        """The attached object itself, which the caller must not change.

        Raises:
            InputError: If none is attached.
        """
        if self._original is None:
            raise InputError(
                f"the {self.role} {self} comes from a file, and reading a file never runs code that it names. "
                f"Give it yourself: --{self.setting} my_file.py:Class ({self.setting}=)"
            )
        return self._original

    def new_instance(self) -> _Attached:
        """A deep copy of the attached object, so that no state that it keeps is shared between its callers."""
        return copy.deepcopy(self.require_runnable())

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """The name itself, since neither its text nor its object ever changes."""
        return self


# Options.


def set_options(instance: object, options: Mapping[str, object], reserved: Collection[str]) -> None:
    """Give an instance new values for the attributes of its class.

    Args:
        instance: The object under construction.
        options: The values by name. Each public attribute that is no method can be set.
        reserved: Names that cannot be set in this way.

    Raises:
        InputError: If a name is unknown, or a value is no truth value or number where the class's own is one.
    """
    if not options:
        return
    cls = type(instance)
    public_names = [name for name in dir(cls) if not name.startswith("_") and name not in reserved]
    known_names = [name for name in public_names if not callable(getattr(cls, name))]
    for given_name, value in options.items():
        name = resolve_name(f"option of {cls.__name__}", given_name, known_names)
        setattr(instance, name, _checked_option(name, value, default=getattr(cls, name)))


def _checked_option(name: str, value: object, default: object) -> object:
    """An option's value, which must be a truth value or a number if its default is. NumPy's scalars become Python's."""
    if isinstance(default, bool):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be true or false, got {value!r}")
    elif isinstance(default, numbers.Real):
        require_real(name, value, -math.inf, math.inf)
    return value.item() if isinstance(value, np.generic) else value


def instantiated(cls: type[_Attached], options: Mapping[str, object], role: str) -> _Attached:
    """Call a user's class with options. If its constructor does not take them, the message names it by its `role`."""
    try:
        inspect.signature(cls).bind(**options)
    except TypeError as error:
        message = f"the {role} {cls.__name__} cannot be made: {error}. Options follow colons, as :rate=3"
        raise InputError(message) from None
    return cls(**options)


def is_simple(value: object) -> bool:
    """Whether a name can spell out this value of an option."""
    return isinstance(value, int | float | str)


def changed_options(instance: object) -> dict[str, float | str]:
    """An object's public attributes that are simple, and that differ from the defaults of its class."""
    cls = type(instance)
    return {
        name: value
        for name, value in vars(instance).items()
        if not name.startswith("_") and is_simple(value) and value != getattr(cls, name, None)
    }


def options_as_text(options: Mapping[str, object]) -> str:
    """`:name=value` for each option, in alphabetical order."""
    return "".join(f":{name}={value!r}" for name, value in sorted(options.items()))


# Names.


def own_name(instance: object) -> str:
    """The name of a user's object, with its changed options and the digest of its data."""
    options = changed_options(instance)
    short_options = {name: value for name, value in options.items() if len(repr(value)) <= _LONGEST_OPTION}
    return type(instance).__name__ + options_as_text(short_options) + DIGEST_MARK + short_digest(_data_of(instance))


def _data_of(instance: object) -> dict[str, object]:
    """What the digest covers: the instance's attributes, and the public ones of its classes that hold data."""
    class_members: dict[str, object] = {}
    for cls in reversed(type(instance).__mro__):
        class_members |= vars(cls)
    class_data = {}
    for name, member in class_members.items():
        is_method_or_property = hasattr(type(member), "__get__")
        if not name.startswith("_") and not is_method_or_property:
            class_data[name] = member
    return class_data | vars(instance)


def _contents_with_tables(value: object) -> list[object]:
    """`contents_of`, except that a table such as a pandas Series counts by its numbers."""
    is_tensor = hasattr(type(value), "detach")
    is_table = hasattr(type(value), "__array__") and not is_tensor
    return [np.asarray(value)] if is_table else contents_of(value)


def short_digest(data: object) -> str:
    """The digest of some data, in the form that ends a name."""
    return (DIGEST_PREFIX + digest_of(data, _contents_with_tables))[:DIGEST_LENGTH]


def is_own(text: str) -> bool:
    """Whether this is the name of a user's own object, which ends in a digest."""
    mark = text[-DIGEST_LENGTH - 1 : -DIGEST_LENGTH]
    digest = text[-DIGEST_LENGTH:]
    return mark == DIGEST_MARK and digest.isalnum()


def without_digest(text: str) -> str:
    """The name of a user's object up to its digest, and any other name as it is."""
    return text[: -DIGEST_LENGTH - 1] if is_own(text) else str(text)
