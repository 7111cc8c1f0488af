"""The names of channel models, and the way from all that `channel=` takes to such a name.

A scenario holds a built-in model as its plain name. It holds a user's own as a `ChannelName`, such as
`TwoPaths:offset_deg=10#x1a2b3c4`, which has the model attached. `support/own_classes.py` describes that form.
"""

import copy
from collections.abc import Callable, Mapping

from sim_env.channels.base import ChannelModel
from sim_env.channels.models import CHANNEL_MODELS
from sim_env.errors import InputError, resolve_name
from sim_env.support import own_classes, sources
from sim_env.support.names import names_a_class, split_options, users_class
from sim_env.support.own_classes import NameWithCode, is_own


class ChannelName(NameWithCode[ChannelModel]):
    """The name of a user's own channel model, with the model attached unless the name comes from a file."""

    role = "channel model"
    setting = "channel"
    is_known_to_repeat = False
    """Whether the model has given the same covariances twice, in this process."""

    def __reduce__(self) -> tuple[Callable[..., "ChannelName"], tuple[object, ...]]:
        """Pickle the text together with the model's code, so that a worker process can run it."""
        if self._original is None:
            return ChannelName, (str(self),)
        return _unpickled, (str(self), sources.pickled(self._original), sources.ticket_for(self._original))


def _unpickled(text: str, content: bytes, ticket: str) -> ChannelName:
    """The inverse of `ChannelName.__reduce__`. Stored pickles refer to this function by its name."""
    return ChannelName(text, sources.unpickled(content, ticket))


def as_channel(given: object) -> str:
    """The name under which a scenario holds a channel model.

    Args:
        given: A subclass of `ChannelModel`, an instance of one, or a text. That is the name of a built-in model,
            `file.py:Class` with any `:option=value`, or a name that this function has returned. The file is run.

    Returns:
        The plain name of a built-in model, or a `ChannelName`.

    Raises:
        InputError: If the model or one of its options is unknown, or it cannot be made.
    """
    if isinstance(given, ChannelName):
        return given
    if isinstance(given, str):
        return _name_from_text(given)
    return _name_of(given if isinstance(given, ChannelModel) else _instantiate(given, {}))


def _name_from_text(text: str) -> str:
    """`as_channel` for a plain string."""
    if text in CHANNEL_MODELS:
        return str(text)
    if is_own(text):
        return ChannelName(text)
    stem, options = split_options(text)
    if names_a_class(stem):
        return _name_of(_instantiate(users_class(stem, "channel model"), options))
    if stem.endswith(".py"):
        raise InputError(f"name the channel model's class too, as in {stem}:MyChannel")
    name = resolve_name("channel", stem, CHANNEL_MODELS)
    if options:
        raise InputError(f"the channel {name} has no options; settings such as spread_deg describe it")
    return name


def _instantiate(cls: object, options: Mapping[str, object]) -> ChannelModel:
    """Call a class with options, if it is a subclass of `ChannelModel` whose constructor takes them."""
    if not (isinstance(cls, type) and issubclass(cls, ChannelModel)):
        raise InputError(
            f"channel must be one of {', '.join(CHANNEL_MODELS)}, or a subclass of sim_env.ChannelModel or an instance "
            f"of one, got {getattr(cls, '__name__', type(cls).__name__)}. Arrays of channels go into channels="
        )
    return own_classes.instantiated(cls, options, "channel model")


def _name_of(given: ChannelModel) -> str:
    """Name a model. A user's gets a copy attached, which later changes of the caller's instance do not reach."""
    for name, cls in CHANNEL_MODELS.items():
        if type(given) is cls:
            return name
    if type(given).covariances is ChannelModel.covariances:
        raise InputError(f"{type(given).__name__} must define covariances(self, positions)")
    if "frequency" in vars(given) or type(given).frequency != ChannelModel.frequency:
        raise InputError(
            f"{type(given).__name__} must not set `frequency`, which tells it the subcarrier that is asked for: "
            "give your attribute another name"
        )
    model = copy.deepcopy(given)
    vars(model).pop("scenario", None)
    return ChannelName(own_classes.own_name(model), model)
