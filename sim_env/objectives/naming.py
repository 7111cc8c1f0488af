"""The names of objectives, and the way from all that `objective=` takes to such a name.

A scenario holds its objective as a name, which tables can show and files can store. There are three kinds:

    built in        sum-rate                        a plain string
    shipped         sensing:weight=4.0              an `ObjectiveName`, written as it is asked for
    the user's own  Class:option=value#digest       an `ObjectiveName`, whose digest covers the objective's data

An `ObjectiveName` is a string with the `Objective` attached. Files hold the string alone, so reading them runs nothing.
A name says nothing of the objective's code: probes.py tells objectives apart by what they compute.
"""

import copy
from collections.abc import Callable, Mapping
from typing import TypeVar

from sim_env.errors import InputError, require_whole, resolve_name
from sim_env.objectives.base import Objective
from sim_env.objectives.builtin import BUILT_IN
from sim_env.objectives.shipped import SHIPPED
from sim_env.support import own_classes, sources
from sim_env.support.names import names_a_class, split_options, users_class
from sim_env.support.own_classes import DIGEST_LENGTH, DIGEST_MARK, DIGEST_PREFIX, NameWithCode, is_own, without_digest

MAX_LISTENERS = 64
"""The most listeners that an objective may have."""
NAMES = (*BUILT_IN, *SHIPPED)
"""The objectives that can be asked for by name."""

_Stored = TypeVar("_Stored")


class ObjectiveName(NameWithCode[Objective]):
    """The name of a custom objective, with the objective itself attached.

    A name that comes from a file has none attached. It can be shown and compared, but scores nothing.

    Args:
        text: The name.
        objective: The objective. It is never called, and serves as the original of each `new_instance`.
    """

    __slots__ = ()
    role = "objective"
    setting = "objective"

    def __new__(cls, text: str, objective: Objective | None = None) -> "ObjectiveName":
        return super().__new__(cls, text, objective)

    @property
    def listeners(self) -> int:
        """The attached objective's number of listeners, which are the receivers after the users."""
        return self.require_runnable().listeners

    @property
    def has_label(self) -> bool:
        """Whether an objective is attached that has a `label` of its own."""
        return bool(getattr(self._original, "label", ""))

    @property
    def label(self) -> str:
        """The text for figures and tables: the objective's own label, or else this name up to its digest."""
        return getattr(self._original, "label", "") or self.partition(DIGEST_MARK)[0]

    def __reduce__(self) -> tuple[Callable[..., "ObjectiveName"], tuple[object, ...]]:
        """Pickle the text together with the objective's code, so that a worker process can run it."""
        if self._original is None:
            return _unpickled, (str(self), None)
        return _unpickled, (str(self), sources.pickled(self._original), sources.ticket_for(self._original))


def _unpickled(text: str, content: bytes | None, ticket: str | None = None) -> ObjectiveName:
    """The inverse of `ObjectiveName.__reduce__`. Stored pickles refer to this function by its name."""
    objective = None if content is None else sources.unpickled(content, ticket)
    return ObjectiveName(text, objective)


# From what the caller gives to a name.


def as_objective(given: object) -> str:
    """The name under which a scenario holds an objective.

    Args:
        given: A subclass of `Objective`, an instance of one, or a text: one of the `NAMES` or `file.py:Class`, either
            with any `:option=value`, or a name that this function has returned. A file that the text names is run.

    Returns:
        The plain name of a built-in objective, or an `ObjectiveName`.

    Raises:
        InputError: If the objective or one of its options is unknown, or it cannot be made.
    """
    if isinstance(given, ObjectiveName):
        return given
    if isinstance(given, str):
        return _name_from_text(given)
    objective = given if isinstance(given, Objective) else _instantiate(given, {})
    built_in_name = _name_of_class(objective, BUILT_IN)
    if built_in_name is None:
        return _custom_name(objective)
    if vars(objective).keys() - {"scenario"}:
        raise InputError(f"the objective {built_in_name} has no options; subclass it to change it")
    return built_in_name


def from_file(given: _Stored) -> _Stored | ObjectiveName:
    """The setting `objective` as a file gives it, made safe by `NameWithCode.from_file`."""
    return ObjectiveName.from_file(given)


def _name_from_text(text: str) -> str:
    """`as_objective` for a plain string."""
    if text in BUILT_IN:
        return text
    if is_own(text):
        return ObjectiveName(text)
    stem, options = split_options(text)
    if names_a_class(stem):
        return _custom_name(_instantiate(users_class(stem, "objective"), options))
    if stem.endswith(".py"):
        raise InputError(f"name the objective's class too, as in {stem}:MyObjective")
    name = resolve_name("objective", stem, NAMES)
    if name in SHIPPED:
        return _custom_name(_instantiate(SHIPPED[name], options))
    if options:
        raise InputError(f"the objective {name} has no options")
    return name


def _instantiate(cls: object, options: Mapping[str, object]) -> Objective:
    """Call a class with options, if it is a subclass of `Objective` whose constructor takes them."""
    name = getattr(cls, "__name__", type(cls).__name__)
    if not (isinstance(cls, type) and issubclass(cls, Objective)):
        raise InputError(
            f"objective must be a name, or a subclass of sim_env.Objective or an instance of one, got {name}"
        )
    return own_classes.instantiated(cls, options, "objective")


def _name_of_class(objective: Objective, classes: Mapping[str, type[Objective]]) -> str | None:
    """The name under which a table lists the objective's very class. A subclass has none."""
    for name, cls in classes.items():
        if type(objective) is cls:
            return name
    return None


def _custom_name(given: Objective) -> ObjectiveName:
    """Name a custom objective, and attach a copy, which later changes of the caller's instance do not reach."""
    cls = type(given)
    objective = copy.deepcopy(given)
    vars(objective).pop("scenario", None)
    require_whole(f"listeners of {cls.__name__}", objective.listeners, 0, MAX_LISTENERS)

    shipped_name = _name_of_class(objective, SHIPPED)
    if shipped_name and all(own_classes.is_simple(value) for value in vars(objective).values()):
        options = own_classes.changed_options(objective)
        for name, value in options.items():
            if type(getattr(cls, name, None)) is float:  # so that weight=4 and weight=4.0 give one name
                options[name] = float(value)
        return ObjectiveName(shipped_name + own_classes.options_as_text(options), objective)
    return ObjectiveName(own_classes.own_name(objective), objective)


# Comparing and changing the digest in the name of a user's objective.


def is_named_by(stored: str, current: str) -> bool:
    """Whether a name from a file stands for the objective with the name `current`.

    A digest of release 0.3 cannot be compared with a current one, so then only the rest of the names has to agree.
    """
    has_old_digest = is_own(stored) and not stored[-DIGEST_LENGTH:].startswith(DIGEST_PREFIX)
    if has_old_digest:
        return without_digest(stored) == without_digest(current)
    return stored == current


def with_other_digest(objective: ObjectiveName, number: int) -> ObjectiveName:
    """The same objective under another digest, to tell it from an earlier one of its name that computes otherwise.

    Args:
        objective: The name of a user's objective, with the objective attached.
        number: Which of the objectives of that name it is. Each number gives another digest.
    """
    text = without_digest(objective) + DIGEST_MARK + own_classes.short_digest([str(objective), number])
    return ObjectiveName(text, objective.require_runnable())


def with_current_digest(objective: str) -> str:
    """An objective's name, made anew from its data as they stand now. A name with nothing attached stays as it is."""
    if isinstance(objective, ObjectiveName) and objective.runnable:
        return _custom_name(objective.new_instance())
    return objective
