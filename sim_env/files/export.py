"""A solution as a .npz, .mat or .csv file, for other tools and for hardware.

The .npz and .mat files hold the same named arrays, and the CSV file is one table. docs/files.md lists their contents.
"""

import dataclasses
import hashlib
import io
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which loads scipy.io only when it is used

from sim_env.errors import InputError, require_known
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.geometry import atom_positions
from sim_env.settings.scenario import Scenario
from sim_env.support.storage import FORMAT_VERSION, require_new, write_atomically, write_csv
from sim_env.system.builder import atoms_of
from sim_env.system.solution import FIGURE_PREFIX, Solution, prefixed

SUFFIXES = (".npz", ".mat", ".csv")
"""The file endings, each of which stands for a format."""
_MATLAB_NAME_LENGTH = 63
"""MATLAB's `namelengthmax`: it cuts off a longer name."""
_DIGEST_LENGTH = 8
"""The hexadecimal digits that tell apart two variables which would have the same name."""

_Variables = dict[str, Any]
"""What a .npz or .mat file holds, by name: arrays, numbers and texts."""
_Row = dict[str, object]
"""One line of the CSV file, by column. The columns that it lacks stay empty."""


def export_solution(
    solution: Solution, scenario: Scenario, file: str | Path, *, overwrite: bool = False, conjugate: bool = False
) -> None:
    """Write a solution's codes, phases, powers and rates to a file, with the scenario's settings.

    Layer 0 is nearest to the antennas, and atom n is `row * columns + column`. docs/files.md has the layout.

    Args:
        solution: What an agent found.
        scenario: The system that it is for.
        file: The file to write. Its ending chooses the format: .npz, .mat or .csv.
        overwrite: Whether to replace the file if it exists.
        conjugate: Write for tools that delay by `exp(-j2πd)`, where we delay by `exp(+j2πd)`: each phase θ
            becomes -θ, and a precoder is conjugated. Evenly spaced codes follow their phases.
            Those of a measured table stay as they are.

    Raises:
        InputError: If the ending is unknown, the file exists, or the solution does not fit the scenario.
    """
    path = Path(file)
    suffix = path.suffix.lower()
    require_known("export format", suffix, SUFFIXES)
    if solution.phases.shape != scenario.shape or len(solution.powers) != scenario.users:
        raise InputError(f"the solution has shape {solution.phases.shape}, and is not one of this scenario")
    require_new(path, overwrite)
    delay_sign = -1 if conjugate else 1
    if conjugate:
        solution = _conjugated(solution, scenario)
    if suffix == ".csv":
        write_csv(path, list(_csv_rows(solution, scenario, delay_sign)))
    elif suffix == ".npz":
        write_atomically(path, _npz_content(solution, scenario, delay_sign))
    else:
        write_atomically(path, _mat_content(solution, scenario, delay_sign))


def _conjugated(solution: Solution, scenario: Scenario) -> Solution:
    """The same solution in the other sign of delay."""
    if solution.precoder is not None:
        solution = dataclasses.replace(solution, precoder=solution.precoder.conj())
    if solution.codes is None:
        return dataclasses.replace(solution, phases=-solution.phases)
    is_evenly_spaced = atoms_of(scenario).table is None
    codes = -solution.codes % len(scenario.code_phases) if is_evenly_spaced else solution.codes
    return dataclasses.replace(solution, codes=codes, phases=-solution.phases % (2 * np.pi))


def _flat_settings(scenario: Scenario) -> dict[str, object]:
    """The settings as texts, numbers and lists of numbers. An own stack and users' classes are given by their names."""
    settings = dataclasses.asdict(scenario)
    settings["stack"] = repr(scenario.stack) if scenario.stack else None
    settings["objective"] = str(scenario.objective)
    settings["channel"] = str(scenario.channel)
    return settings


def _npz_content(solution: Solution, scenario: Scenario, delay_sign: int) -> bytes:
    """A .npz file, in which the settings are JSON text."""
    figure_names = _variable_names(prefixed(solution.figures), max_length=None)
    variables = _numbers(solution, scenario, delay_sign, figure_names) | _renamed_figures(figure_names)
    variables["settings"] = json.dumps(dataclasses.asdict(scenario))
    content = io.BytesIO()
    np.savez(content, **variables)
    return content.getvalue()


def _mat_content(solution: Solution, scenario: Scenario, delay_sign: int) -> bytes:
    """A .mat file, in which the settings are a struct.

    Whole numbers are written as doubles, because MATLAB rounds every sum that has an integer type in it.
    """
    figure_names = _variable_names(prefixed(solution.figures), _MATLAB_NAME_LENGTH)
    numbers = _numbers(solution, scenario, delay_sign, figure_names)
    variables: _Variables = {name: 1.0 * np.array(value) for name, value in numbers.items()}
    variables |= _renamed_figures(figure_names)
    variables["settings"] = {name: _matlab_setting(value) for name, value in _flat_settings(scenario).items()}
    content = io.BytesIO()
    scipy.io.savemat(content, variables)
    return content.getvalue()


def _matlab_setting(value: object) -> str | RealArray:
    """A setting as text or as doubles. None becomes the empty matrix."""
    if isinstance(value, str):
        return value
    return np.array([] if value is None else value, float)


def _numbers(solution: Solution, scenario: Scenario, delay_sign: int, figure_names: Mapping[str, str]) -> _Variables:
    """The numeric variables of a .npz or .mat file. `figure_names` has the variable name of each prefixed figure."""
    variables: _Variables = {"format_version": FORMAT_VERSION}
    if solution.codes is not None:
        variables["codes"] = solution.codes
    variables["phases"] = solution.phases
    variables["gains_db"] = _gains_db(solution, scenario)
    variables["delay_sign"] = delay_sign
    variables["powers"] = solution.powers
    if solution.precoder is not None:
        variables["precoder"] = solution.precoder
    variables["user_rates"] = solution.user_rates
    variables["sum_rate"] = solution.sum_rate
    variables["objective"] = solution.objective
    for name, value in prefixed(solution.figures).items():
        variables[figure_names[name]] = value
    variables["atom_positions"] = atom_positions(scenario.grid, scenario.atom_pitch)
    return variables


def _gains_db(solution: Solution, scenario: Scenario) -> RealArray:
    """The measured gain of each atom at its code, shape (L, N). Without measurements it is 0 dB."""
    if not scenario.code_gains_db:
        return np.zeros(scenario.shape)
    return np.array(scenario.code_gains_db)[solution.codes]


def _renamed_figures(figure_names: Mapping[str, str]) -> _Variables:
    """The variable that gives, as JSON text, the own name of each figure that is spelt otherwise. Empty if none is."""
    own_names = {
        variable_name: name.removeprefix(FIGURE_PREFIX)
        for name, variable_name in figure_names.items()
        if variable_name != name
    }
    return {"renamed_figures": json.dumps(own_names)} if own_names else {}


def _variable_names(names: Iterable[str], max_length: int | None) -> dict[str, str]:
    """A different variable name, of ASCII letters, digits and underscores, for each of some names.

    Any other character becomes an underscore. Names that would then be alike or too long end in a digest of the
    whole name, which does not depend on their order. A name that needs no change is never changed.

    Args:
        names: Each starts with a letter.
        max_length: The most characters in a variable name, if there is a limit.

    Returns:
        The variable name for each name.
    """
    spellings = {name: re.sub(r"\W", "_", name, flags=re.ASCII) for name in names}
    uses = Counter(spellings.values())
    variable_names = {}
    for name, spelling in spellings.items():
        may_keep_spelling = spelling == name or uses[spelling] == 1
        if may_keep_spelling and (max_length is None or len(spelling) <= max_length):
            variable_names[name] = spelling
    for name in sorted(spellings.keys() - variable_names.keys()):
        digest = hashlib.sha256(ascii(name).encode())
        while name not in variable_names:
            ending = "_" + digest.hexdigest()[:_DIGEST_LENGTH]
            stem = spellings[name] if max_length is None else spellings[name][: max_length - len(ending)]
            if stem + ending not in variable_names.values():
                variable_names[name] = stem + ending
            digest.update(b"again")
    return variable_names


def _csv_rows(solution: Solution, scenario: Scenario, delay_sign: int) -> Iterator[_Row]:
    """The lines of the CSV file. The column `record` says what each describes."""
    yield from _atom_rows(solution, scenario)
    for user, (power, rate) in enumerate(zip(solution.powers, solution.user_rates, strict=True)):
        yield dict(record="user", user=user, power_w=power, rate_bps_hz=rate)
    if solution.precoder is not None:
        for (*subcarrier, antenna, user), weight in np.ndenumerate(solution.precoder):
            line: _Row = dict(record="precoder", user=user, antenna=antenna, real=weight.real, imag=weight.imag)
            yield line | {"subcarrier": subcarrier[0]} if subcarrier else line
    if scenario.has_custom_objective:  # the value of any other follows from the users' rates
        yield dict(record="result", name="objective", value=solution.objective)
        for name, figure in prefixed(solution.figures).items():
            yield dict(record="result", name=name, value=figure)
    for name, value in _flat_settings(scenario).items():
        yield dict(record="setting", name=name, value="none" if value is None else value)
    yield dict(record="setting", name="delay_sign", value=delay_sign)


def _atom_rows(solution: Solution, scenario: Scenario) -> Iterator[_Row]:
    """A line of the CSV file for each atom, layer by layer."""
    _, columns = scenario.grid
    for (layer, atom), phase in np.ndenumerate(solution.phases):
        row, column = divmod(atom, columns)
        code = None if solution.codes is None else solution.codes[layer, atom]
        line: _Row = dict(record="atom", layer=layer, atom=atom, row=row, column=column, code=code, phase_rad=phase)
        if scenario.code_gains_db and code is not None:
            line["gain_db"] = scenario.code_gains_db[code]
        yield line
