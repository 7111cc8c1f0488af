"""A trial: one agent on one drop. Whatever the agent claims, the shared scorer computes its figures.

`run_trial` is what a worker runs. It draws the drop, and then makes the row in one of four ways:

| the trial holds                          | the row comes from                                        |
|------------------------------------------|-----------------------------------------------------------|
| an agent, and users who stand still      | `_search_row`: one solve, or one episode's chosen step    |
| an agent, and a tracking scenario        | `_tracking_row`: the means over one episode               |
| a `Reference`, which is other hardware   | `_reference_row`: its best precoder                       |
| a `StoredAnswer`, in a rescoring         | `_rescored_row`: the stored codes on the changed system   |

The agent is given the nominal problem, and its codes are scored on the true one. The two differ only if the scenario
has tolerances.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agents.base import Agent, is_oracle
from agents.evaluation import rows
from agents.evaluation.aliases import AnyAgent, Row
from agents.evaluation.copying import Parcel
from agents.evaluation.drops import Purpose, evaluation_problem, random_stream
from agents.evaluation.models import Wrapped
from agents.evaluation.own_agents import fresh_copy, playing_copy
from agents.evaluation.playing import Step, play
from agents.evaluation.randomness import SEED_COUNT, seeded
from agents.evaluation.references import Reference
from agents.powers import OWN_POWERS, powers_of, scored_with
from sim_env.channels.covariances import Channels
from sim_env.channels.placement import draw_placement, draw_positions
from sim_env.envs.episode import Episode
from sim_env.errors import PhysicsWarning
from sim_env.numerics.arrays import Configuration, RealArray
from sim_env.numerics.compiler import Stopwatch
from sim_env.settings.scenario import Scenario
from sim_env.system.power_rules import BEST_POWERS
from sim_env.system.problem import Problem
from sim_env.system.solution import Solution, prefixed
from sim_env.system.true_system import TrueSystem, hides_true_system
from sim_env.transmitter.base import Transmission

ERGODIC_DRAWS = 4096
"""The channel realisations that a row's ergodic rate is averaged over. A tracking episode shares them among steps."""
_MIN_DRAWS_PER_STEP = 64
"""The fewest channel realisations that one step of a tracking episode gets."""

_warmed_up: set[tuple[type, bool, str]] = set()
"""What `_warm_up` has run in this process: the agent's class, whether phases were continuous, and the objective."""


class Trial(NamedTuple):
    """One agent on one drop, with all that a worker needs to run it."""

    point: int
    """The index of the scenario among the points of the grid. Without a sweep it is 0."""
    label: str
    """The agent's name in rows and tables."""
    drop: int
    """The drop's index."""
    seed: int
    """The evaluation's seed."""
    scenario: Scenario
    """The settings at this point."""
    agent: AnyAgent
    """The agent, or a `Parcel` that holds it. A `Reference` or a `StoredAnswer` may take its place."""
    channels: Channels | None
    """The user's own channels for this drop, or None to draw them from the scenario's channel model."""


class StoredAnswer(NamedTuple):
    """What an agent found in an earlier evaluation. In a rescoring it takes the agent's place."""

    configuration: Configuration | Reference | None
    """The codes or phases, shape (L, N). A `Reference` for a row of other hardware, and None if the agent failed."""
    scenario: Scenario
    """The scenario that it was found for."""
    row: Row
    """The stored row."""
    same_objective: bool = True
    """Whether the stored value of the objective can be compared with the new one."""


class _SearchOutcome(NamedTuple):
    """What an agent's search of one drop came to."""

    solution: Solution
    """Its codes, scored on the true system with the powers that its option `powers` asks for."""
    seconds: float
    """The time that it took."""
    history: ArrayLike
    """The objective after each of its iterations or steps."""
    own_powers: Row
    """The figures with the powers that it returned, if it returned any."""


def run_trial(trial: Trial) -> Row:
    """Run one trial, and return its row. If the agent fails, the row holds its "error" in place of figures."""
    row: Row = {"point": trial.point, "agent": trial.label, "drop": trial.drop}
    notes: Row = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # the runner has given each of these once
        try:
            row |= _measure(trial, notes)
        except Exception as error:
            row["error"] = f"{type(error).__name__}: {error}"
    return row | notes


def _measure(trial: Trial, notes: Row) -> Row:
    """The figures and arrays of a trial's row. Entries that the row keeps even after an error go into `notes`."""
    agent = trial.agent.agent if isinstance(trial.agent, Parcel) else trial.agent
    nominal = _nominal_problem(trial)
    ergodic_rng = _stream(trial, Purpose.ERGODIC_RATE)
    if isinstance(agent, StoredAnswer):
        realisation_seed = _stored_realisation_seed(trial)
        if realisation_seed:
            notes["fading_seed"] = realisation_seed
        if "replay" in agent.row:
            notes["replay"] = agent.row["replay"]
        return _rescored_row(agent, nominal, _true_problem(trial, nominal), ergodic_rng)
    if isinstance(agent, Reference):
        if trial.scenario.tracking:
            return _tracking_reference_row(trial, agent, nominal, ergodic_rng)
        return _reference_row(agent, nominal, ergodic_rng)
    return _agent_row(trial, agent, nominal, ergodic_rng, notes)


# The trial's random streams and problems.


def _stream(trial: Trial, purpose: Purpose) -> np.random.Generator:
    """A new generator at the start of one of the drop's streams."""
    return random_stream(trial.seed, trial.drop, purpose)


def _agent_seed(trial: Trial) -> int:
    """The seed that every agent gets on this drop."""
    return int(_stream(trial, Purpose.AGENT).integers(SEED_COUNT))


def _stored_realisation_seed(trial: Trial) -> list[int] | None:
    """In a rescoring under instantaneous CSI, the seed of the channel realisation that the codes were found for.

    That seed follows from the first user's position, so the least change of the users' area would draw another
    realisation. Any other trial gets None.
    """
    stored = trial.agent
    if not isinstance(stored, StoredAnswer) or trial.channels is not None:
        return None
    if "fading_seed" in stored.row:  # the stored row is itself from a rescoring
        return stored.row["fading_seed"]
    if stored.scenario.knowledge != "instantaneous":
        return None
    return draw_placement(stored.scenario, _stream(trial, Purpose.USERS)).realisation_seed


def _nominal_problem(trial: Trial) -> Problem:
    """The trial's drop, as the agent knows it."""
    realisation_seed = _stored_realisation_seed(trial)
    if realisation_seed is None:
        return evaluation_problem(trial.scenario, trial.seed, trial.drop, trial.channels)
    positions = draw_positions(trial.scenario, _stream(trial, Purpose.USERS))
    realisation_rng = np.random.default_rng(np.array(realisation_seed, np.uint64))
    return Problem(trial.scenario, positions=positions, fading=realisation_rng)


def _true_problem(trial: Trial, nominal: Problem) -> Problem:
    """The true system of the trial's drop. It comes from the episode's stream, so an episode meets the same one."""
    return TrueSystem(nominal, _stream(trial, Purpose.EPISODE)).problem


def scored_problem(trial: Trial, last_positions: RealArray | None) -> Problem:
    """The problem that a row's codes were scored on.

    Args:
        trial: The trial that gave the row.
        last_positions: The row's "positions". If users move, they are those of the episode's last step.
    """
    if trial.scenario.speed_mps:
        return Problem(trial.scenario, positions=last_positions)
    return _true_problem(trial, _nominal_problem(trial))


# The row of an agent.


def _agent_row(trial: Trial, agent: AnyAgent, nominal: Problem, ergodic_rng: np.random.Generator, notes: Row) -> Row:
    """Let a fresh, seeded copy of an agent work on the drop, and score what it does.

    Args:
        trial: The trial.
        agent: Its agent. Of a `Wrapped` one, the model inside is copied.
        nominal: The drop, as the agent knows it.
        ergodic_rng: Draws the channel realisations for the ergodic rate.
        notes: Gets the entries that `playing_copy` has for the row.
    """
    original = agent.model if isinstance(agent, Wrapped) else agent
    powers = powers_of(agent)
    _warm_up(agent, trial.scenario)
    seed = _agent_seed(trial)
    with seeded(seed, original), playing_copy(original, seed, notes) as copied:
        player = agent.with_model(copied) if isinstance(agent, Wrapped) else copied
        ignored = list(copied.ignores(trial.scenario)) if hasattr(copied, "ignores") else []
        if trial.scenario.tracking:
            row = _tracking_row(trial, player, powers, nominal, ergodic_rng)
        else:
            row = _search_row(trial, player, powers, nominal, ergodic_rng)
    row[rows.POWER_ALLOCATION] = powers
    if ignored:
        row["ignores"] = ignored
    return row


def _warm_up(agent: AnyAgent, scenario: Scenario) -> None:
    """Use the scorer, and an `Agent`, on a tiny problem, so that a process's first timing is like the others."""
    key = (type(agent), scenario.bits is None, scenario.objective)
    if key in _warmed_up:
        return
    _warmed_up.add(key)
    with contextlib.suppress(Exception), seeded(0, agent):  # if a failure matters, the trial itself will report it
        tiny_scenario = scenario.exact().replace(atoms=4, layers=1, users=2, weights=None, stack=None, positions=None)
        tiny_problem = Problem.draw(tiny_scenario, 0)
        Episode(tiny_problem, np.random.default_rng(0)).observe()
        if isinstance(agent, Agent):
            with fresh_copy(agent, 0, {}) as copied:
                copied.solve(tiny_problem)


def _search_row(trial: Trial, agent: AnyAgent, powers: str, nominal: Problem, ergodic_rng: np.random.Generator) -> Row:
    """The row of a drop whose users stand still, where only the configuration that the agent ends with counts."""
    true_problem = _true_problem(trial, nominal)
    if uses_solve(agent, trial.scenario):
        outcome = _search_by_solve(agent, powers, nominal, true_problem)
    else:
        outcome = _search_by_episode(trial, agent, powers, nominal, true_problem)
    row = rows.solution_figures(true_problem, outcome.solution, ergodic_rng, ERGODIC_DRAWS)
    row |= outcome.own_powers
    row["seconds"] = outcome.seconds
    return row | rows.solution_arrays(nominal, outcome.solution, outcome.history)


def uses_solve(agent: AnyAgent, scenario: Scenario) -> bool:
    """Whether an agent is given the problem to solve, and is not played step by step in the env.

    The users' reports come only from the env. So where there are any, an agent that can learn from them is played.
    """
    learns_from_reports = agent.abilities.probes if isinstance(agent, Agent) else hasattr(agent, "predict")
    return hasattr(agent, "solve") and not scenario.tracking and not (learns_from_reports and scenario.has_reports)


def _search_by_solve(agent: AnyAgent, powers: str, nominal: Problem, true_problem: Problem) -> _SearchOutcome:
    """Call an agent's `solve` on a copy of the nominal problem. Only an oracle is given the true one."""
    known_problem = true_problem if is_oracle(agent) else nominal
    given_problem = known_problem.copy()
    clock = Stopwatch()
    with clock.running():
        answer = agent.solve(given_problem)
    history = getattr(answer, "history", [])
    best = true_problem.score(getattr(answer, "configuration", answer))
    solution = scored_with(powers, true_problem, best, own=answer)
    own_powers = rows.own_powers_figures(answer, true_problem, solution)
    return _SearchOutcome(solution, clock.seconds, history, own_powers)


def _search_by_episode(
    trial: Trial, agent: AnyAgent, powers: str, nominal: Problem, true_problem: Problem
) -> _SearchOutcome:
    """Play one episode. Its best step counts, or its last if the agent cannot see what its codes truly achieve."""
    steps, seconds = _play(trial, agent, nominal)
    objectives = [step.solution.objective for step in steps]
    if hides_true_system(trial.scenario):
        history = np.array(objectives)
        counted_step = steps[-1]
    else:
        history = np.maximum.accumulate(objectives)
        counted_step = steps[int(np.argmax(history))]
    solution = scored_with(powers, true_problem, true_problem.score(counted_step.solution.configuration))
    return _SearchOutcome(solution, seconds, history, own_powers={})


def _play(trial: Trial, agent: AnyAgent, nominal: Problem) -> tuple[list[Step], float]:
    """Play the drop's episode, and return its scored steps and the time taken in seconds."""
    episode_stream = functools.partial(_stream, trial, Purpose.EPISODE)
    return play(agent, nominal, episode_stream, _agent_seed(trial))


def _tracking_row(
    trial: Trial, agent: AnyAgent, powers: str, nominal: Problem, ergodic_rng: np.random.Generator
) -> Row:
    """The row of a tracking episode, in which every step counts: mean figures, and the arrays of the last step."""
    played_steps, seconds = _play(trial, agent, nominal)
    steps = [step._replace(solution=scored_with(powers, step.problem, step.solution)) for step in played_steps]
    draws = max(_MIN_DRAWS_PER_STEP, ERGODIC_DRAWS // len(steps))
    rewards = [step.solution.objective - trial.scenario.switch_cost * step.switches for step in steps]
    figures_by_step = []
    for step in steps:
        figures = rows.solution_figures(step.problem, step.solution, ergodic_rng, draws)
        figures["switches"] = step.switches
        figures_by_step.append(figures)

    row = _mean_figures(figures_by_step)
    row["reward"] = float(np.mean(rewards))
    row["seconds"] = seconds / len(steps)
    return row | rows.solution_arrays(steps[-1].problem, steps[-1].solution, rewards)


def _mean_figures(figures_by_step: Sequence[Row]) -> Row:
    """The mean of each number over the steps of an episode. Arrays are left out."""
    keys = [key for key, value in figures_by_step[0].items() if not isinstance(value, list)]
    return {key: float(np.mean([figures[key] for figures in figures_by_step if key in figures])) for key in keys}


# The rows that need no agent.


def _reference_row(
    reference: Reference, problem: Problem, ergodic_rng: np.random.Generator, draws: int = ERGODIC_DRAWS
) -> Row:
    """The row of other hardware on a drop, with so many draws for its ergodic rate. It has no codes."""
    clock = Stopwatch()
    with clock.running():
        score = reference.score(problem)
    ergodic_rates = reference.ergodic_rates(problem, score, ergodic_rng, draws)
    row = rows.rate_figures(score.objective, score.user_rates, ergodic_rates)
    row |= prefixed(reference.figures(problem, score))
    row["seconds"] = clock.seconds
    row["user_rates"] = score.user_rates.tolist()
    row["powers"] = score.powers.tolist()
    return row


def _tracking_reference_row(
    trial: Trial, reference: Reference, nominal: Problem, ergodic_rng: np.random.Generator
) -> Row:
    """The row of other hardware over a tracking episode, in which the users move just as they do for the agents."""
    steps = trial.scenario.episode_steps
    draws = max(_MIN_DRAWS_PER_STEP, ERGODIC_DRAWS // steps)
    episode = Episode(nominal, _stream(trial, Purpose.EPISODE))
    rows_by_step = []
    for _ in range(steps):
        episode.advance(episode.configuration)
        rows_by_step.append(_reference_row(reference, episode.problem, ergodic_rng, draws))
    row = rows_by_step[-1] | _mean_figures(rows_by_step)
    return row | {"reward": row["objective"], "switches": 0.0}


def _rescored_row(
    stored: StoredAnswer, nominal: Problem, true_problem: Problem, ergodic_rng: np.random.Generator
) -> Row:
    """The row of stored codes on a changed system.

    Its "original" and "loss" are in the objective, or in the sum rate if the objective itself has changed.
    """
    if stored.configuration is None:
        return {"error": stored.row["error"]}
    if isinstance(stored.configuration, Reference):
        row = _reference_row(stored.configuration, true_problem, ergodic_rng)
        ignored = []
    else:
        powers = stored.row.get(rows.POWER_ALLOCATION, BEST_POWERS)
        own = _own_transmission(stored, nominal.scenario) if powers == OWN_POWERS else None
        solution = scored_with(powers, true_problem, true_problem.score(stored.configuration), own)
        row = rows.solution_figures(true_problem, solution, ergodic_rng, ERGODIC_DRAWS)
        row[rows.POWER_ALLOCATION] = powers
        row |= rows.solution_arrays(nominal, solution, history=[])
        ignored = _settings_not_solved_for(stored, nominal.scenario)
    compared_figure = "objective" if stored.same_objective else "sum_rate"
    row["seconds"] = stored.row["seconds"]
    row["original"] = stored.row[compared_figure]
    row["loss"] = stored.row[compared_figure] - row[compared_figure]
    if ignored:
        row["ignores"] = ignored
    return row


def _own_transmission(stored: StoredAnswer, new: Scenario) -> Transmission:
    """The stored powers and precoder, scaled so that each stream keeps its share of the new scenario's budget."""
    powers, precoder = rows.stored_transmission(stored.row)
    budget_ratio = new.power_watts / stored.scenario.power_watts
    return Transmission(budget_ratio * powers, None if precoder is None else math.sqrt(budget_ratio) * precoder)


def _settings_not_solved_for(stored: StoredAnswer, new: Scenario) -> list[str]:
    """The names of a new scenario's impairments, precoder and band, as far as the stored codes were not made for them.

    That is so for a setting that is new, for one that has changed, and for one that the agent ignored at the time.
    """
    old = stored.scenario
    old_settings = (*old.impairments, *old.systems)
    ignored_before = stored.row.get("ignores", ())
    return [
        name
        for name in (*new.impairments, *new.systems)
        if name not in old_settings or getattr(old, name) != getattr(new, name) or name in ignored_before
    ]
