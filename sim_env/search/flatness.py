"""The warning for a formula that leaves a search no slope to follow."""

import warnings
import weakref

import numpy as np

from sim_env.errors import PhysicsWarning
from sim_env.objectives.link import WIDE, FormulaLink
from sim_env.scenario import Scenario
from sim_env.scorer import Scorer

FLAT = "is flat at random codes"
_TRIES = 9
_VERDICTS: weakref.WeakKeyDictionary[Scenario, bool] = weakref.WeakKeyDictionary()


def _is_flat(problem: Scorer) -> bool:
    """Whether no gain has a slope at most random configurations, with everyone at equal powers."""
    link, rng = problem.link, np.random.default_rng(0)
    assert isinstance(link, FormulaLink)
    phasors = [problem.atoms.phasors(problem.atoms.random(rng, problem.shape)) for _ in range(_TRIES)]
    gains = np.array([problem.trace(each, exact=False).gains for each in phasors]) / link.noise
    slopes = link.formula.log_slopes(gains, np.tile(link.everyone.powers, (_TRIES, 1)), WIDE / 10)
    return bool(slopes.any(axis=(1, 2)).mean() < 0.5)


def warn_if_flat(problem: Scorer) -> None:
    """A scenario is judged once, on its first drop in which every receiver hears something."""
    scenario = problem.scenario
    if scenario not in _VERDICTS and problem.channels.strongest.all():
        _VERDICTS[scenario] = _is_flat(problem)
    if _VERDICTS.get(scenario):
        warnings.warn(
            f"the objective {scenario.objective} {FLAT}, so searches have no slope to follow and "
            "its results will be poor. Take clips and steps out of value(), or put a smooth penalty in their place, "
            "and report the clipped number through figures()",
            PhysicsWarning,
            stacklevel=1,
        )
