"""How a text table is written, so that the advice on converting it works."""

import codecs
import re
from typing import Any

_DELIMITERS = (";", "\t", ",", None)
_MARKS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_COMMENT = re.compile(r"\s*[#%!]")


def encoding_of(head: bytes) -> str:
    """By the byte-order mark or the zero bytes. Otherwise Latin-1, which reads the digits of every code page."""
    if marked := next((name for mark, name in _MARKS.items() if head.startswith(mark)), None):
        return marked
    return "utf-16-be" if head[:1] == b"\0" else "utf-16-le" if head[1:2] == b"\0" else "latin-1"


def _is_number(field: str) -> bool:
    try:
        complex(field.strip().strip('"').replace(" ", "").replace("i", "j").replace(",", "."))
    except ValueError:
        return False
    return True


def _first_row(lines: list[str]) -> tuple[int, str | None] | None:
    """The index of the first line with a number, and its delimiter. A flawed row must fail, not pass for a header."""
    for index, line in enumerate(lines):
        for delimiter in () if _COMMENT.match(line) else _DELIMITERS:
            fields = line.split()[:1] if delimiter is None else line.split(delimiter) * (delimiter in line)
            if any(map(_is_number, fields)):
                return index, delimiter
    return None


def loadtxt_call(head: bytes) -> str:
    """A call of `numpy.loadtxt` that reads the FILE which starts with these bytes."""
    encoding = encoding_of(head)
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, "ignore"))
    header, delimiter = _first_row(lines) or (0, ",")
    rows = [line for line in lines[header:] if not _COMMENT.match(line)]
    body, source = "".join(rows), f"open(FILE, encoding={encoding!r})"
    swaps = {"i": "j", '"': ""} | ({} if delimiter == "," else {",": "."}) | ({" ": ""} if delimiter else {})
    changes = "".join(f".replace({old!r}, {new!r})" for old, new in swaps.items() if old in body)
    if delimiter and any(row.rstrip(" ").endswith(delimiter) for row in rows):
        changes += f".rstrip().rstrip({delimiter!r})"
    options: dict[str, Any] = {"delimiter": delimiter, "skiprows": header, "comments": ("#", "%", "!")}
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items() if value)
    return f"numpy.loadtxt({f'[line{changes} for line in {source}]' if changes else source}, complex, {arguments})"
