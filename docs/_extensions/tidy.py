"""A Sphinx extension that makes the API reference and the tables easier to read. It changes no content."""

import inspect

import numpy as np
import numpy.typing
from docutils import nodes
from sphinx.application import Sphinx

_BEFORE_NAPOLEON = 400
"""A priority at which a handler runs before those of other extensions, which have 500."""


class ArrayLike:
    """Stands in for NumPy's alias, which a signature would spell out over three lines."""


class NDArray:
    """Stands in for NumPy's alias, so that signatures say `ndarray`."""

    def __class_getitem__(cls, dtype: object) -> type:
        return np.ndarray


def keep_first_line_whole(
    app: Sphinx,
    kind: str,
    name: str,
    member: object,
    options: object,
    lines: list[str],
) -> None:
    """Give an attribute's docstring an empty type.

    Napoleon takes whatever stands before a colon in the first line for the type.
    """
    if kind in ("attribute", "property") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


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


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect these steps to the build. It runs before autodoc imports our packages."""
    vars(numpy.typing).update(ArrayLike=ArrayLike, NDArray=NDArray)
    app.connect(
        "autodoc-process-docstring", keep_first_line_whole, _BEFORE_NAPOLEON
    )
    app.connect("autodoc-skip-member", skip_second_names)
    app.connect("doctree-resolved", keep_intervals_on_one_line)
    return {"parallel_read_safe": True}
