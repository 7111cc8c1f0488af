"""The entries of a row: the figures and arrays that describe a scored solution, in a form that JSON can hold.

Each function gives one group of entries, and `trials.py` joins the groups. The order of the keys is the order of the
columns in results.csv.
"""

import numpy as np
from numpy.typing import ArrayLike

from agents.evaluation.aliases import Row
from sim_env.errors import InputError
from sim_env.numerics.arrays import RealArray
from sim_env.rates.sinr import jain_index
from sim_env.system.problem import Problem
from sim_env.system.solution import SERVED_RATE, Solution, prefixed
from sim_env.transmitter.base import Transmission

POWER_ALLOCATION = "power_allocation"
"""The key under which a row says with which powers it was scored: the agent's option `powers`.

A row of an earlier release lacks it, and was scored with the best powers.
"""

_OWN_POWERS_TOLERANCE = 1e-6
"""An agent's own powers count as the best ones if their figures differ from those by at most this share."""
_HISTORY_DECIMALS = 6
"""The decimals to which a row holds the history of a search, or the rewards of an episode."""


def rate_figures(objective: float, user_rates: RealArray, ergodic_rates: RealArray) -> Row:
    """The figures that the row of every successful trial has.

    Args:
        objective: The value of the objective.
        user_rates: Each user's rate from the mean gains, as in equation (9). In bit/s/Hz, shape (K,).
        ergodic_rates: Each user's mean rate over drawn channel realisations, in bit/s/Hz, shape (K,).
    """
    return {
        "objective": objective,
        "sum_rate": float(user_rates.sum()),
        "ergodic_rate": float(ergodic_rates.sum()),
        "users_served": int((user_rates > SERVED_RATE).sum()),
        "worst_rate": float(user_rates.min()),
        "jain_index": jain_index(user_rates),
    }


def solution_figures(problem: Problem, solution: Solution, rng: np.random.Generator, draws: int) -> Row:
    """The `rate_figures` of a solution, with the objective's own figures and, where one is known, the upper bound.

    Args:
        problem: The problem that the solution was scored on.
        solution: The scored configuration.
        rng: Draws the channel realisations for the ergodic rate.
        draws: How many realisations are averaged.
    """
    figures: Row = {}
    upper_bound = None if problem.scenario.tracking else problem.upper_bound()
    if upper_bound is not None:
        figures["upper_bound"] = upper_bound
    ergodic_rates = problem.ergodic_rates(solution, draws, rng)
    figures |= rate_figures(solution.objective, solution.user_rates, ergodic_rates)
    return figures | prefixed(solution.figures)


def own_powers_figures(answer: object, problem: Problem, best: Solution) -> Row:
    """What an agent's codes achieve with the powers or the precoder that it returned, in place of the best ones.

    Args:
        answer: What the agent's `solve` returned. It may have a `precoder` or `powers`.
        problem: The problem to score on.
        best: The agent's codes as the row has them: scored there at the best powers, unless it asked for others.

    Returns:
        "own_objective" and "own_sum_rate"; or "own_powers_error" if they cannot be used; or nothing if it gave none.
    """
    precoder = getattr(answer, "precoder", None)
    powers = getattr(answer, "powers", None) if precoder is None else None
    if precoder is None and powers is None:
        return {}
    try:
        own = problem.score(best.configuration, powers, precoder)
    except InputError as error:
        return {"own_powers_error": str(error)}
    if not np.isfinite(own.objective):
        return {"own_powers_error": "the objective rules them out"}
    if np.allclose([own.objective, own.sum_rate], [best.objective, best.sum_rate], rtol=_OWN_POWERS_TOLERANCE, atol=0):
        own = best
    return {"own_objective": own.objective, "own_sum_rate": own.sum_rate}


def solution_arrays(problem: Problem, solution: Solution, history: ArrayLike) -> Row:
    """The arrays of a solution as nested lists. `Results.solution` reads them back.

    Args:
        problem: Gives the users' positions, if they are known.
        solution: The scored configuration.
        history: The objective after each iteration or step, or the rewards of a tracking episode.
    """
    arrays: Row = {}
    if solution.precoder is not None:
        arrays["precoder"] = [solution.precoder.real.tolist(), solution.precoder.imag.tolist()]
    arrays["user_rates"] = solution.user_rates.tolist()
    arrays["powers"] = solution.powers.tolist()
    arrays["positions"] = None if problem.positions is None else problem.positions.tolist()
    configuration_key = "phases" if solution.codes is None else "codes"
    arrays[configuration_key] = solution.configuration.tolist()
    arrays["history"] = np.round(np.asarray(history), _HISTORY_DECIMALS).tolist()
    return arrays


def stored_configuration(row: Row) -> list[list[float]] | None:
    """A row's codes or phases, shape (L, N). None if the agent failed, or if the row is for other hardware."""
    return row.get("codes", row.get("phases"))


def stored_transmission(row: Row) -> Transmission:
    """The powers and the precoder that `solution_arrays` has put into a row."""
    precoder = np.tensordot([1, 1j], row["precoder"], 1) if "precoder" in row else None  # its real and imaginary part
    return Transmission(np.array(row["powers"]), precoder)
