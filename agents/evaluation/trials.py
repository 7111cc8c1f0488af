"""One agent on one drop. Whatever the agent claims, the shared scorer gives its figures."""

import contextlib
import copy
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from agents.base import Agent
from sim_env.env import SimDownlinkEnv
from sim_env.errors import PhysicsWarning
from sim_env.physics.channels import Channels
from sim_env.physics.rates import jain_index
from sim_env.problem import SERVED_RATE, Problem, Solution
from sim_env.scenario import Scenario

ERGODIC_DRAWS = 4096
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


def _stream(seed: int, drop: int, purpose: int) -> np.random.Generator:
    """No seed given to an env or to training yields these streams: theirs have no spawn key."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_EVALUATION, drop, purpose)))


def evaluation_problem(scenario: Scenario, seed: int, drop: int, channels: Channels | None = None) -> Problem:
    """The drop that an evaluation with this seed gives to every agent."""
    return Problem.draw(scenario, _stream(seed, drop, _USERS)) if channels is None else Problem(scenario, channels)


def _figures(problem: Problem, solution: Solution, fading: np.random.Generator, draws: int) -> dict[str, Any]:
    rates = solution.user_rates
    return {
        "objective": solution.objective,
        "sum_rate": solution.sum_rate,
        "ergodic_rate": float(problem.ergodic_rates(solution, draws, fading).sum()),
        "users_served": int((rates > SERVED_RATE).sum()),
        "worst_rate": float(rates.min()),
        "jain_index": jain_index(rates),
    }


def _play(trial: Trial, agent: Any, problem: Problem) -> tuple[list[tuple[Problem, Solution, float, int]], float]:
    """One episode by `predict`: each step's problem, solution, reward and switches, and the time taken."""
    env = SimDownlinkEnv(trial.scenario)
    env.np_random = _stream(trial.seed, trial.drop, _EPISODE)
    if hasattr(agent, "bind"):
        agent.bind(env)
    steps, state, seconds = [], None, 0.0
    began = time.perf_counter()
    observation, _ = env.reset(options={"problem": problem})
    for step in range(trial.scenario.episode_steps):
        action, state = agent.predict(
            observation, state=state, episode_start=np.array([step == 0]), deterministic=False
        )
        chosen_at = time.perf_counter()
        observation, reward, _, _, info = env.step(action)
        # With still users the env's step is part of the search. In a tracking episode it is the world.
        seconds += (chosen_at if trial.scenario.tracking else time.perf_counter()) - began
        steps.append((env.problem, env.episode.solution(), reward, info["switches"]))
        began = time.perf_counter()
    return steps, seconds


def _warm_up(agent: Agent, scenario: Scenario) -> None:
    """Load the compiled kernels on a tiny problem, so that the first timing is like the others."""
    key = (type(agent), scenario.bits is None, scenario.objective)
    if key not in _warmed:
        _warmed.add(key)
        with contextlib.suppress(Exception):  # if it matters, the trial itself will fail and say so
            agent.reseeded(0).solve(Problem.draw(scenario.replace(atoms=4, layers=1, users=2, weights=None), 0))


def _measure(trial: Trial) -> dict[str, Any]:
    seed, agent = int(_stream(trial.seed, trial.drop, _AGENT).integers(2**32)), trial.agent
    if isinstance(agent, Agent):
        _warm_up(agent, trial.scenario)
        agent = agent.reseeded(seed)
    elif hasattr(agent, "set_random_seed"):
        agent.set_random_seed(seed)
    problem = evaluation_problem(trial.scenario, trial.seed, trial.drop, trial.channels)
    fading = _stream(trial.seed, trial.drop, _FADING)
    history: Any = []
    if trial.scenario.tracking:
        steps, seconds = _play(trial, agent, problem)
        draws = max(64, ERGODIC_DRAWS // len(steps))
        each = [_figures(now, chosen, fading, draws) | {"reward": r, "switches": n} for now, chosen, r, n in steps]
        figures = {key: float(np.mean([step[key] for step in each])) for key in each[0]}
        (problem, solution, _, _), history = steps[-1], [step[2] for step in steps]
        seconds /= len(steps)
    else:
        if hasattr(agent, "solve"):
            given, began = copy.copy(problem), time.perf_counter()
            answer = agent.solve(given)
            seconds = time.perf_counter() - began
            history = getattr(answer, "history", history)
            solution = problem.score(getattr(answer, "configuration", answer))
        else:
            steps, seconds = _play(trial, agent, problem)
            history = np.maximum.accumulate([step[1].objective for step in steps])
            solution = steps[int(np.argmax(history))][1]
        figures = _figures(problem, solution, fading, ERGODIC_DRAWS)
    return figures | {
        "seconds": seconds,
        "user_rates": solution.user_rates.tolist(),
        "powers": solution.powers.tolist(),
        "positions": None if problem.positions is None else problem.positions.tolist(),
        "phases" if solution.codes is None else "codes": solution.configuration.tolist(),
        "history": np.round(history, 6).tolist(),
    }


def run_trial(trial: Trial) -> dict[str, Any]:
    """One row of the results. If the agent fails, the row holds its `error` in place of figures."""
    row = {"point": trial.point, "agent": trial.label, "drop": trial.drop}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # the runner has given it once
        try:
            return row | _measure(trial)
        except Exception as error:
            return row | {"error": f"{type(error).__name__}: {error}"}
