"""Measurements on real hardware: each is checked, stored as it comes, and never repeated."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs import folders, journal
from sim_env.as_built import mean_reports
from sim_env.errors import InputError
from sim_env.files.channels import fingerprint
from sim_env.physics.numerics import RealArray
from sim_env.problem import Problem
from sim_env.scenario import GROUPS

Measure = Callable[[np.ndarray], Any]
"""Sets the codes (L, N), and gives the reports in dBm: a row for each receiver, and a column for each antenna."""

_KIND = "measurement"
_FAR_DB = 10.0  # from what the drawing expects


def checked_reports(drawing: Problem, configuration: np.ndarray, given: Any) -> RealArray:
    """As a new array, in which NaN marks a missing report."""
    s = drawing.scenario
    shape, array = (s.receivers, s.antenna_count), np.ma.asarray(given) if given is not None else np.ma.array([])
    if array.shape != shape:
        raise InputError(f"measure must give reports of shape {shape} (users, antennas), got {array.shape}")
    if array.dtype.kind not in "iuf":
        raise InputError(f"measure must give real powers in dBm, with NaN for a missing one; got {array.dtype}")
    reports = np.ma.filled(array.astype(float), np.nan)
    if np.isinf(reports).any():
        raise InputError("measure gave an infinite report. A report holds the noise too; use NaN for a missing one")
    known = reports[np.isfinite(reports)]
    expected = float(np.median(mean_reports(s, drawing.evaluate(configuration).wave.gains)))
    if known.size and known.min() >= 0 and known.max() <= 1e3 * s.power_watts and expected < -_FAR_DB:
        raise InputError(
            f"these reports look like watts or milliwatts: their median is {np.median(known):.3g}, where the drawing "
            f"gives about {expected:.0f} dBm. Return 10 log10(watts) + 30"
        )
    return reports


class Laboratory:
    """The user's `measure`, behind what a folder already holds."""

    def __init__(self, drawing: Problem, measure: Measure, folder: Path | None) -> None:
        self._drawing, self._measure, self._folder = drawing, measure, folder
        self.stored = [] if folder is None else journal.read_journal(folder, _KIND)

    def take(self, index: int, probe: np.ndarray) -> tuple[np.ndarray, RealArray]:
        """The configuration and the reports of a measurement: the stored one, or a new one of this probe."""
        if index < len(self.stored):
            row = self.stored[index]
            return self._drawing.checked(row["configuration"]), np.array(row["reports_dbm"], float)
        reports = checked_reports(self._drawing, probe, self._measure(probe.copy()))
        if self._folder:
            written = np.where(np.isnan(reports), None, reports).tolist()  # type: ignore[call-overload]
            journal.append(self._folder, {"configuration": probe.tolist(), "reports_dbm": written}, _KIND, sync=True)
        return probe, reports


@contextlib.contextmanager
def laboratory(drawing: Problem, measure: Measure, out: str | Path | None) -> Iterator[Laboratory]:
    """Holds the folder. It goes on under other tolerances or another objective, which change no measurement."""
    if out is None:
        yield Laboratory(drawing, measure, None)
        return
    scenario = dataclasses.asdict(drawing.scenario)
    hardware = {name: scenario[name] for group in ("stack", "radio") for name in GROUPS[group].split()}
    places = None if drawing.positions is None else drawing.positions.tolist()
    settings = {"scenario": hardware, "users": places or fingerprint(drawing.channels)}
    manifest = folders.manifest(settings, None)
    files, advice = [journal.JOURNAL_FILE], "choose another folder as out="
    with folders.claim(Path(out), _KIND, manifest, files, resume=True, overwrite=False, advice=advice):
        yield Laboratory(drawing, measure, Path(out))
