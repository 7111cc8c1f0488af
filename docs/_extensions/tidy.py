"""A Sphinx extension that makes the API reference and the tables easier to read. It changes no content."""

import inspect

import numpy as np
import numpy.typing
from docutils import nodes
from sphinx.application import Sphinx

_BEFORE_NAPOLEON = 400
"""A priority at which a handler runs before those of other extensions, which have 500."""
_AFTER_NAPOLEON = 600
"""One at which it runs after them."""
_HIDDEN_COLON = "\N{MODIFIER LETTER COLON}"
"""A character that no docstring of ours uses."""


class ArrayLike:
    """Stands in for NumPy's alias, which a signature would spell out over three lines."""


class NDArray:
    """Stands in for NumPy's alias, so that signatures say `ndarray`."""

    def __class_getitem__(cls, dtype: object) -> type:
        return np.ndarray


def hide_colons(
    app: Sphinx,
    kind: str,
    name: str,
    member: object,
    options: object,
    lines: list[str],
) -> None:
    """Hide the colons in the first line of an attribute's docstring.

    Napoleon would take whatever stands before one for the attribute's type.
    """
    if kind in ("attribute", "property") and lines:
        lines[0] = lines[0].replace(":", _HIDDEN_COLON)


def restore_colons(
    app: Sphinx,
    kind: str,
    name: str,
    member: object,
    options: object,
    lines: list[str],
) -> None:
    """Undo `hide_colons`."""
    lines[:] = [line.replace(_HIDDEN_COLON, ":") for line in lines]


def skip_second_names(
    app: Sphinx, kind: str, name: str, member: object, skip: bool, options: object
) -> bool | None:
    """Leave out a method or a property that only repeats another under an old name."""
    function = member.fget if isinstance(member, property) else member
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    is_old_name = function.__name__ != name or "._compat" in function.__module__
    return True if is_old_name else None


def keep_intervals_on_one_line(
    app: Sphinx, document: nodes.document, name: str
) -> None:
    """Put non-breaking spaces around each ±, so that no column tears an interval apart."""
    joined = "\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}"
    for text in list(document.findall(nodes.Text)):
        if " ± " in text and not isinstance(text.parent, nodes.FixedTextElement):
            text.parent.replace(text, nodes.Text(text.replace(" ± ", joined)))


def put_dashes_after_parameters(
    app: Sphinx, document: nodes.document, name: str
) -> None:
    """Turn the two hyphens between a parameter and its description into a dash."""
    for text in list(document.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(" \N{EN DASH} "))


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect these steps to the build. It runs before autodoc imports our packages."""
    vars(numpy.typing).update(ArrayLike=ArrayLike, NDArray=NDArray)
    app.connect("autodoc-process-docstring", hide_colons, _BEFORE_NAPOLEON)
    app.connect("autodoc-process-docstring", restore_colons, _AFTER_NAPOLEON)
    app.connect("autodoc-skip-member", skip_second_names)
    app.connect("doctree-resolved", keep_intervals_on_one_line)
    app.connect("doctree-resolved", put_dashes_after_parameters)
    return {"parallel_read_safe": True}
