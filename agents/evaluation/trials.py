"""One agent on one drop. Whatever the agent claims, the shared scorer gives its figures."""

import contextlib
import functools
import warnings
from typing import Any, NamedTuple

import numpy as np

from agents.base import Agent, told_truth
from agents.evaluation.models import Wrapped
from agents.evaluation.own_agents import fresh_copy, tallies_kept
from agents.evaluation.playing import Step, play
from agents.evaluation.randomness import seeded
from agents.evaluation.references import Reference
from sim_env.envs.episode import Episode
from sim_env.envs.workshop import Workshop, is_hidden
from sim_env.errors import PhysicsWarning
from sim_env.physics.channels import Channels
from sim_env.physics.compiler import Stopwatch
from sim_env.physics.rates import jain_index
from sim_env.problem import SERVED_RATE, Problem, Solution
from sim_env.scenario import Scenario
from sim_env.solution import prefixed

ERGODIC_DRAWS = 4096
_LEAST_DRAWS = 64  # for each step of a tracking episode
_USERS, _AGENT, _EPISODE, _FADING = range(4)
_EVALUATION = 0x51A
_warmed: set[Any] = set()


class Trial(NamedTuple):
    """All that a worker needs."""

    point: int
    label: str
    drop: int
    seed: int
    scenario: Scenario
    agent: Any
    channels: Channels | None


class Replay(NamedTuple):
    """In the place of an agent: what one found earlier, on which scenario, and its stored row."""

    configuration: np.ndarray | Reference | None
    scenario: Scenario
    row: dict[str, Any]


def _stream(seed: int, drop: int, purpose: int) -> np.random.Generator:
    """No seed given to an env or to training yields these streams: theirs have no spawn key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_EVALUATION, drop, purpose)))


def evaluation_problem(scenario: Scenario, seed: int, drop: int, channels: Channels | None = None) -> Problem:
    """The drop that an evaluation with this seed gives to every agent."""
    users = _stream(seed, drop, _USERS)
    return Problem.draw(scenario, users) if channels is None else Problem(scenario, channels, fading=users)


def _rate_figures(objective: float, rates: np.ndarray, ergodic: np.ndarray) -> dict[str, Any]:
    return {
        "objective": objective,
        "sum_rate": float(rates.sum()),
        "ergodic_rate": float(ergodic.sum()),
        "users_served": int((rates > SERVED_RATE).sum()),
        "worst_rate": float(rates.min()),
        "jain_index": jain_index(rates),
    }


def _figures(problem: Problem, solution: Solution, fading: np.random.Generator, draws: int) -> dict[str, Any]:
    bound = None if problem.scenario.tracking else problem.upper_bound()
    figures = _rate_figures(solution.objective, solution.user_rates, problem.ergodic_rates(solution, draws, fading))
    return ({} if bound is None else {"upper_bound": bound}) | figures | prefixed(solution.figures)


def _reference(reference: Reference, problem: Problem, fading: np.random.Generator) -> dict[str, Any]:
    clock = Stopwatch()
    with clock.running():
        score = reference.score(problem)
    ergodic = reference.ergodic_rates(problem, score, fading, ERGODIC_DRAWS)
    arrays = {"user_rates": score.user_rates.tolist(), "powers": score.powers.tolist()}
    return _rate_figures(score.objective, score.user_rates, ergodic) | {"seconds": clock.seconds} | arrays


def _play(trial: Trial, agent: Any, problem: Problem) -> tuple[list[Step], float]:
    return play(agent, problem, functools.partial(_stream, trial.seed, trial.drop, _EPISODE))


def _warm_up(agent: Any, scenario: Scenario) -> None:
    """Use the scorer, and an agent of ours, on a tiny problem, so that the first timing is like the others."""
    key = (type(agent), scenario.bits is None, scenario.objective)
    if key not in _warmed:
        _warmed.add(key)
        with contextlib.suppress(Exception), seeded(0, agent):  # if a failure matters, the trial itself will say so
            tiny = Problem.draw(scenario.exact().replace(atoms=4, layers=1, users=2, weights=None, stack=None), 0)
            Episode(tiny, np.random.default_rng(0)).observe()
            if isinstance(agent, Agent):
                fresh_copy(agent, 0).solve(tiny)


def _track(trial: Trial, agent: Any, problem: Problem, fading: np.random.Generator) -> dict[str, Any]:
    """Means over an episode of moving users, with the arrays of its last step."""
    steps, seconds = _play(trial, agent, problem)
    draws = max(_LEAST_DRAWS, ERGODIC_DRAWS // len(steps))
    rewards = [step.solution.objective - trial.scenario.switch_cost * step.switches for step in steps]
    each = [_figures(step.problem, step.solution, fading, draws) | {"switches": step.switches} for step in steps]
    figures = {key: float(np.mean([step[key] for step in each if key in step])) for key in each[0]}
    last = _arrays(steps[-1].problem, steps[-1].solution, rewards)
    return figures | {"reward": float(np.mean(rewards)), "seconds": seconds / len(steps)} | last


def _built(trial: Trial, drawing: Problem) -> Problem:
    """The one that the drop's episode has too."""
    return Workshop(drawing, _stream(trial.seed, trial.drop, _EPISODE)).built


def _solves(agent: Any, scenario: Scenario) -> bool:
    """Whether an agent is given the problem. One that can learn from reports is played in their env."""
    learns = agent.abilities.probes if isinstance(agent, Agent) else hasattr(agent, "predict")
    return hasattr(agent, "solve") and not (learns and scenario.has_reports)


def _search(trial: Trial, agent: Any, drawing: Problem, fading: np.random.Generator) -> dict[str, Any]:
    """One solve, or one episode. Its best step counts, or its last if the agent cannot see which is best."""
    problem, s = _built(trial, drawing), trial.scenario
    if _solves(agent, s):
        given, clock = (problem if told_truth(agent) else drawing).copy(), Stopwatch()
        with clock.running():
            answer = agent.solve(given)
        seconds, history = clock.seconds, getattr(answer, "history", [])
        solution = problem.score(getattr(answer, "configuration", answer))
    else:
        (steps, seconds), hidden = _play(trial, agent, drawing), is_hidden(s)
        values = [step.solution.objective for step in steps]
        history = values if hidden else np.maximum.accumulate(values)
        solution = problem.score(steps[-1 if hidden else int(np.argmax(history))].solution.configuration)
    figures = _figures(problem, solution, fading, ERGODIC_DRAWS)
    return figures | {"seconds": seconds} | _arrays(drawing, solution, history)


def _changed(name: str, old: Scenario, new: Scenario) -> bool:
    return getattr(old, name) != getattr(new, name) or name not in (*old.flaws, *old.systems)


def _replay(replay: Replay, drawing: Problem, problem: Problem, fading: np.random.Generator) -> dict[str, Any]:
    """The loss is in the objective, or in the sum rate if the objective itself has changed."""
    old, new, stored = replay.scenario, drawing.scenario, replay.row
    if replay.configuration is None:
        return {"error": stored["error"]}
    if isinstance(replay.configuration, Reference):
        row, unknown = _reference(replay.configuration, problem, fading), []
    else:
        solution = problem.score(replay.configuration)
        row = _figures(problem, solution, fading, ERGODIC_DRAWS) | _arrays(drawing, solution, [])
        present = [*new.flaws, *new.systems]
        unknown = [f for f in present if _changed(f, old, new) or f in stored.get("ignores", ())]
    figure = "objective" if (old.objective, old.weights) == (new.objective, new.weights) else "sum_rate"
    row |= {"seconds": stored["seconds"], "original": stored[figure], "loss": stored[figure] - row[figure]}
    return row | ({"ignores": unknown} if unknown else {})


def _arrays(problem: Problem, solution: Solution, history: Any) -> dict[str, Any]:
    precoder = solution.precoder
    return ({} if precoder is None else {"precoder": [precoder.real.tolist(), precoder.imag.tolist()]}) | {
        "user_rates": solution.user_rates.tolist(),
        "powers": solution.powers.tolist(),
        "positions": None if problem.positions is None else problem.positions.tolist(),
        "phases" if solution.codes is None else "codes": solution.configuration.tolist(),
        "history": np.round(history, 6).tolist(),
    }


def _measure(trial: Trial, tallies: list[str]) -> dict[str, Any]:
    seed, agent = int(_stream(trial.seed, trial.drop, _AGENT).integers(2**32)), trial.agent
    problem = evaluation_problem(trial.scenario, trial.seed, trial.drop, trial.channels)
    fading = _stream(trial.seed, trial.drop, _FADING)
    if isinstance(agent, Replay):
        return _replay(agent, problem, _built(trial, problem), fading)
    if isinstance(agent, Reference):
        return _reference(agent, problem, fading)
    given = agent.model if isinstance(agent, Wrapped) else agent
    _warm_up(agent, trial.scenario)
    with seeded(seed, given):
        player = fresh_copy(given, seed)
        agent = agent.with_model(player) if isinstance(agent, Wrapped) else player
        ignored = list(player.ignores(trial.scenario)) if hasattr(player, "ignores") else []
        with tallies_kept(given, player, tallies):
            row = (_track if trial.scenario.tracking else _search)(trial, agent, problem, fading)
    return row | ({"ignores": ignored} if ignored else {})


def run_trial(trial: Trial) -> dict[str, Any]:
    """One row of the results. If the agent fails, the row holds its `error` in place of figures."""
    row, tallies = {"point": trial.point, "agent": trial.label, "drop": trial.drop}, list[str]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # the runner has given it once
        try:
            row |= _measure(trial, tallies)
        except Exception as error:
            row |= {"error": f"{type(error).__name__}: {error}"}
    return row | ({"tallies": tallies} if tallies else {})
