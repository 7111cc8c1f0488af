"""Checks of a user's objective or channel model by replay: score a stored row's codes again, and compare the values."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from agents.evaluation.aliases import Row
from agents.evaluation.rows import POWER_ALLOCATION, stored_configuration, stored_transmission
from agents.evaluation.trials import Trial, scored_problem
from agents.runs.folders import OVERWRITE_ADVICE
from agents.runs.stored_objectives import changed_objective
from agents.runs.workers import WorkerError
from sim_env.errors import InputError
from sim_env.objectives.probes import same_numbers
from sim_env.settings.scenario import Scenario
from sim_env.support.own_classes import is_own, without_digest
from sim_env.system.power_rules import BEST_POWERS
from sim_env.system.solution import Solution, prefixed

_SAMPLED_ROWS = 32
"""About the number of one objective's rows that are scored again. They are spread evenly over its rows."""
_REWARD_ROUNDING = 1e-5
"""The tolerance for rounding errors. Rows hold the rewards of an episode to six decimals."""
_POWER_SEARCH_MARGIN = 0.05
"""The share by which a new power search may beat the stored one. The search is local, so rounding can divert it."""


def _same_last_step(row: Row, solution: Solution, scenario: Scenario) -> bool:
    """Whether a solution explains the last reward in the row of a tracking episode.

    That row holds the last step's reward and not its objective. The two must differ by whole switching costs.
    """
    cost = solution.objective - row["history"][-1]
    switches = round(cost / scenario.switch_cost) if scenario.switch_cost else 0
    unexplained = abs(cost - switches * scenario.switch_cost)
    return 0 <= switches <= scenario.total_atoms and unexplained < _REWARD_ROUNDING * max(1, abs(solution.objective))


def _has_better_powers(stored: Solution, best: Solution, scenario: Scenario) -> bool:
    """Whether the best powers now beat a row's stored ones by more than a repeated power search can explain.

    If the best powers now exceed the shared budget and the stored ones do not, any gain at all counts.
    """
    shared_budget = scenario.power_watts * (1 + _REWARD_ROUNDING)
    budget_has_widened = best.powers.sum() > shared_budget >= stored.powers.sum()
    margin = 0.0 if budget_has_widened else _POWER_SEARCH_MARGIN * abs(best.objective)
    return best.objective - stored.objective > margin + _REWARD_ROUNDING


def scores_as_stored(row: Row, trial: Trial) -> bool:
    """Whether the trial's objective gives a row's value, rates and figures, for that row's codes and powers."""
    configuration = np.asarray(stored_configuration(row))
    powers, precoder = stored_transmission(row)
    try:
        problem = scored_problem(trial, row["positions"])
        solution = problem.score(configuration, powers if precoder is None else None, precoder)
        best = problem.score(configuration)
    except InputError:  # the listeners or the power budget are no longer the same
        return False
    had_best_powers = row.get(POWER_ALLOCATION, BEST_POWERS) == BEST_POWERS
    if had_best_powers and _has_better_powers(solution, best, trial.scenario):
        return False
    if not same_numbers(row["user_rates"], solution.user_rates.tolist()):
        return False
    if trial.scenario.tracking:
        return _same_last_step(row, solution, trial.scenario)
    current = {"objective": solution.objective} | prefixed(solution.figures)
    return current.keys() <= row.keys() and same_numbers([row[key] for key in current], list(current.values()))


def first_mismatch(rows: Sequence[Row], trial_of: Callable[[Row], Trial]) -> Row | None:
    """Score a sample of some rows again, and return the first that fails `scores_as_stored`, or None.

    Args:
        rows: Rows of one objective. Those without codes or phases are passed over.
        trial_of: Gives the trial of a row, with the objective that is to be checked.
    """
    solved = [row for row in rows if stored_configuration(row) is not None]
    stride = max(1, len(solved) // _SAMPLED_ROWS)
    if stride % 2 == 0:  # an even one could meet the same agent every time
        stride += 1
    return next((row for row in solved[::stride] if not scores_as_stored(row, trial_of(row))), None)


def _own_classes(scenario: Scenario) -> tuple[str, ...]:
    """The names of a scenario's objective and channel model, as far as they are the user's own."""
    return tuple(name for name in (scenario.objective, scenario.channel) if is_own(name))


def _in_words(scenario: Scenario) -> str:
    """A scenario's `_own_classes` for a message, such as "the objective A or the channel model B"."""
    by_role = {"objective": scenario.objective, "channel model": scenario.channel}
    return " or ".join(f"the {role} {without_digest(name)}" for role, name in by_role.items() if is_own(name))


class ObjectiveChecks:
    """The checks of the user's own objectives and channel models in one evaluation. Ours need none.

    Args:
        scenarios: The scenario at each point.
        trial_for: Gives the trial of a point, a label and a drop.
    """

    def __init__(self, scenarios: Sequence[Scenario], trial_for: Callable[[int, str, int], Trial]) -> None:
        self._scenarios = scenarios
        self._classes_by_point = [_own_classes(scenario) for scenario in scenarios]
        self._own = {classes for classes in self._classes_by_point if classes}
        self._unchecked_in_workers = set(self._own)
        self._trial_for = trial_for

    def _trial_of(self, row: Row) -> Trial:
        return self._trial_for(row["point"], row["agent"], row["drop"])

    def check_folder(self, folder: Path, rows: Sequence[Row]) -> None:
        """Raise an `InputError` if the codes in a folder's rows get other values now than those rows hold."""
        for classes in sorted(self._own):
            their_rows = [row for row in rows if self._classes_by_point[row["point"]] == classes]
            row = first_mismatch(their_rows, self._trial_of)
            if not row:
                continue
            scenario = self._scenarios[row["point"]]
            evidence = f"the stored codes of {row['agent']} on drop {row['drop']} get other values"
            if not scenario.has_own_channel_model:
                raise changed_objective(folder, scenario.objective, evidence)
            raise InputError(
                f"{folder} was made with other code: {_in_words(scenario)} has changed, since {evidence}; "
                f"{OVERWRITE_ADVICE}"
            )

    def check_worker(self, row: Row) -> None:
        """Raise a `WorkerError` if a worker scored the first row of a user's classes otherwise than this process."""
        classes = self._classes_by_point[row["point"]]
        if classes in self._unchecked_in_workers and "error" not in row:
            self._unchecked_in_workers.remove(classes)
            if first_mismatch([row], self._trial_of):
                raise WorkerError(
                    f"{_in_words(self._scenarios[row['point']])} gives other values in a worker than here, perhaps "
                    "from a module or a file that differs there; make them the same, or use --workers 1 (workers=1)"
                )
