"""Writing tables in Markdown."""

from collections.abc import Iterable, Sequence

MAX_COLUMNS = 4
"""The most columns of intervals that fit the manual's text column, beside one column of names."""


def _row(cells: Sequence[str]) -> str:
    """One line of a table."""
    return "| " + " | ".join(cells) + " |\n"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table with these column headings and rows of cells."""
    rule = "|" + "---|" * len(header) + "\n"
    return _row(header) + rule + "".join(_row(row) for row in rows)


def split_table(header: Sequence[str], rows: Sequence[Sequence[str]], columns: int = MAX_COLUMNS) -> str:
    """A wide table as several narrow ones, each with the first column and so many of the others.

    A row is left out of each part in which it has only empty cells.
    """
    parts = []
    for start in range(1, len(header), columns):
        chosen = slice(start, start + columns)
        filled_rows = [[row[0], *row[chosen]] for row in rows if any(row[chosen])]
        parts.append(table([header[0], *header[chosen]], filled_rows))
    return "\n".join(parts)


def code_list(names: Iterable[str]) -> str:
    """Names in code font, with commas between them."""
    return ", ".join(f"`{name}`" for name in names)
