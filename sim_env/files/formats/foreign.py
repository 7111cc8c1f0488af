"""Formats that we do not read, each with the line that converts it."""

import zipfile
from pathlib import Path

from sim_env.files.formats import text_tables

_SAVE = "numpy.save('channels.npy', {})"
_PYTORCH = "a PyTorch file", _SAVE.format("torch.load(FILE, weights_only=True).detach().cpu().resolve_conj().numpy()")
_OCTAVE = "load(FILE); save('-v7', 'channels.mat') in Octave"
_BY_START = {
    b"\x80\x02\x8a\x0a": _PYTORCH,
    b"\x80": (
        "a pickle, which is never loaded here",
        _SAVE.format("pickle.load(open(FILE, 'rb'))") + ", if you trust it",
    ),
    b"# Created by Octave": ("an Octave text file", _OCTAVE),
    b"Octave-1-": ("an Octave binary file", _OCTAVE),
    b"\x1f\x8b": ("a gzip archive", "gunzip FILE"),
    b"PAR1": ("a Parquet table", _SAVE.format("pandas.read_parquet(FILE).to_numpy()")),
    b"CDF": ("a classic NetCDF file", "nccopy -k nc4 FILE channels.h5"),
    b"\xd0\xcf\x11\xe0": ("a spreadsheet", _SAVE.format("pandas.read_excel(FILE, header=None).to_numpy(complex)")),
}
_TEXT = {
    ("[", "{"): ("JSON", _SAVE.format("json.load(open(FILE))")),
    ("!", "# hz", "# khz", "# mhz", "# ghz"): ("a Touchstone file", _SAVE.format("skrf.Network(FILE).s")),
}


def _identify(head: bytes, members: list[str]) -> tuple[str, str] | None:
    if any(name.endswith("data.pkl") for name in members):
        return _PYTORCH
    if members:
        return _BY_START[b"\xd0\xcf\x11\xe0"] if "xl/workbook.xml" in members else ("a zip archive", "unzip FILE")
    if head[8:10] == b'{"':
        return "a safetensors file", "numpy.savez('channels.npz', **safetensors.numpy.load_file(FILE))"
    if found := next((found for start, found in _BY_START.items() if head.startswith(start)), None):
        return found
    text = head.decode(text_tables.encoding_of(head), "ignore").lstrip().lower()
    if len(text) > 8 and all(character >= " " or character in "\t\r\n" for character in text):
        table = "text, such as CSV", _SAVE.format(text_tables.loadtxt_call(head))
        return next((found for starts, found in _TEXT.items() if text.startswith(starts)), table)
    return None


def refusal(path: Path, head: bytes, archive: zipfile.ZipFile | None = None) -> str:
    """What a file is, from its first bytes or its members, and how to convert it."""
    if found := _identify(head, archive.namelist() if archive else []):
        return (
            f"{path} is {found[0]}, a format that is not read. Convert it: {found[1].replace('FILE', repr(str(path)))}"
        )
    return f"{path} is not a .npy, .npz, .mat or HDF5 file, or is truncated"
