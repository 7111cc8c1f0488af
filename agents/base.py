"""The base classes of all agents.

Every `Agent` can be used in two ways:

- `solve(problem)` returns the best configuration that the agent finds for one drop. It sets up a `Record` and calls the
  agent's `search`, which offers configurations to that record. The record scores them with the shared scorer, so no
  agent scores its own result.
- `predict(observation)` returns an action for an env, as a model of Stable-Baselines3 does.

Most agents are one of two kinds, and write only one method. A `Solver` writes `search`, and predicts by solving the
env's problem. A `SteppingAgent` (`stepping.py`) writes `act`, and solves by playing an episode.
"""

import abc
import copy
import dataclasses
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from agents.abilities import Abilities
from agents.powers import powers_of, require_powers, scored_with
from sim_env.envs.code_order import CodeOrder, code_order
from sim_env.envs.episode import Episode
from sim_env.envs.observation import Observation
from sim_env.errors import InputError, require_whole, resolve_name
from sim_env.numerics.arrays import Configuration
from sim_env.numerics.blas import SmallMatrices
from sim_env.objectives.bound import Score
from sim_env.settings.scenario import Scenario
from sim_env.system.problem import Problem
from sim_env.system.solution import Solution, action_of
from sim_env.transmitter.base import Transmission

MAX_SEED = 2**32 - 1
"""The largest seed of an agent."""
MODES = ("afresh", "hold", "track")
"""The ways in which a `Solver` can follow users who move."""

AgentState = Any
"""Whatever an agent keeps from one call of `predict` to the next. Each agent chooses its own form."""
Start = Solution | ArrayLike | None
"""Where a search starts: at a solution, at a configuration of shape (L, N), or for None at a random one."""
Value = TypeVar("Value")


class Record:
    """The best configuration that a search has met so far, as the shared scorer judges it.

    Args:
        problem: The drop that is searched.
        start: The first configuration, shape (L, N).

    Attributes:
        configuration: The best one so far.
        score: What it achieves.
        history: The best objective so far, at the start and after each offer.
    """

    transmission: Transmission | None = None
    """The agent's own powers or precoder for `configuration`, or None if it takes the scorer's."""

    def __init__(self, problem: Problem, start: Configuration) -> None:
        self.problem = problem
        self.configuration = start.copy()
        self.score = problem.evaluate(start)
        self.history = [self.score.objective]

    def offer(self, configuration: Configuration, score: Score | None = None) -> Score:
        """Score one more configuration, keep a copy if it is the best so far, and extend the history.

        Args:
            configuration: Codes, or phases in radians, shape (L, N).
            score: Its result of `problem.evaluate`, if the caller has that already.

        Returns:
            The score of this configuration, whether it is the best or not.
        """
        if score is None:
            score = self.problem.evaluate(configuration)
        if score.objective > self.score.objective:
            self.configuration = configuration.copy()
            self.score = score
            self.transmission = None
        self.history.append(self.score.objective)
        return score

    def note_transmission(self, configuration: Configuration, transmission: Transmission) -> None:
        """Say what the agent itself would send with a configuration that it has just offered. `powers=own` uses it.

        Args:
            configuration: Shape (L, N). If it is not the best so far, nothing is kept.
            transmission: The agent's own powers, or its own precoder.
        """
        if np.array_equal(configuration, self.configuration):
            self.transmission = transmission


class StandInRecord(Record):
    """The record of an agent that searches a simpler problem in place of the real one.

    The agent sees the simpler problem's scores. Each configuration is also offered to the real record, which keeps the
    one that is best for the real problem.

    Args:
        real: The record of the real problem, whose configuration is the start.
        simpler: The problem that the agent searches.
    """

    def __init__(self, real: Record, simpler: Problem) -> None:
        super().__init__(simpler, real.configuration)
        self._real = real

    def offer(self, configuration: Configuration, score: Score | None = None) -> Score:
        """Offer a configuration to both records. `score` and the result are those on the simpler problem."""
        self._real.offer(configuration)
        return super().offer(configuration, score)

    def note_transmission(self, configuration: Configuration, transmission: Transmission) -> None:
        """Tell the real record."""
        self._real.note_transmission(configuration, transmission)


class BoundEnv(Protocol):
    """What an agent reads from an env that it is bound to."""

    @property
    def scenario(self) -> Scenario:
        """The env's settings."""

    @property
    def episode(self) -> Episode:
        """The episode under way. The native vector env has a list `episodes` in its place."""


class _FromAbilities(Generic[Value]):
    """An attribute of an agent that reads the field of the same name from its `abilities`.

    It is not a property, so that a subclass or an instance can set a plain value in its place.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, agent: "Agent | None", owner: "type[Agent]") -> Value:
        abilities = owner.abilities if agent is None else agent.abilities
        return getattr(abilities, self._name)


class Agent(abc.ABC):
    """Something that chooses the atoms' codes or phases. A subclass writes `search` and `predict`.

    Args:
        seed: With one, the same problem always gives the same solution.

    Attributes:
        rng: The random numbers of `predict`. `solve` has its own, which start anew at each call.
    """

    abilities = Abilities()
    """The scenarios that this agent is made for, and those that it refuses."""
    assumes_ideal: _FromAbilities[bool] = _FromAbilities()
    """Short for `abilities.assumes_ideal`."""
    needs: _FromAbilities[tuple[str, ...]] = _FromAbilities()
    """Short for `abilities.needs`."""

    def __init__(self, seed: int | None = None) -> None:
        self.seed = None if seed is None else require_whole("seed", seed, 0, MAX_SEED)
        self.rng = np.random.default_rng(self.seed)
        self._envs: list[BoundEnv] = []  # those that `bind` attached: one, or the members of a sync vector env
        self._env: BoundEnv | None = None  # the first of them
        self._memory: AgentState = None

    def reseeded(self, seed: int) -> Self:
        """A shallow copy of this agent that has another seed, and is bound to no env."""
        twin = copy.copy(self)
        Agent.__init__(twin, seed)
        return twin

    def options(self) -> dict[str, int | float | str]:
        """The public attributes that are numbers or words, except the seed. A results folder records them."""
        return {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, int | float | str) and not name.startswith("_") and name != "seed"
        }

    # What it can serve.

    def check(self, scenario: Scenario) -> None:
        """Raise an `InputError` if this agent cannot serve the scenario."""
        self.abilities.require(type(self).__name__, scenario)
        require_powers(powers_of(self), scenario, has_own_precoder="precoder" in self.abilities.systems)

    def optimises(self, scenario: Scenario) -> bool:
        """Whether this agent optimises the scenario's objective. It is scored by that objective either way."""
        return self.abilities.optimises(scenario)

    def ignores(self, scenario: Scenario) -> tuple[str, ...]:
        """The scenario's impairments and systems that this agent was not made for. It is scored with them."""
        return self.abilities._replace(assumes_ideal=self.assumes_ideal).ignores(scenario)

    # Solving one problem.

    def solve(self, problem: Problem, start: Start = None) -> Solution:
        """Search for the best configuration of one drop.

        Args:
            problem: The drop, such as `env.unwrapped.problem`.
            start: A `Solution`, or a configuration of shape (L, N), to start from. By default a random one.

        Returns:
            The best configuration that the search met, with its powers, its rates and the search's history. The powers
            are the best ones, unless the agent was made with the option `powers`. The history is always at the best.

        Raises:
            InputError: If an argument is invalid, or this agent cannot serve the problem's scenario.
        """
        if not isinstance(problem, Problem):
            raise InputError(f"solve takes a Problem, such as env.unwrapped.problem, got {type(problem).__name__}")
        self.check(problem.scenario)
        order = self._order_for(problem.scenario)
        if order is None:
            return self._solve(problem, start)
        # Search with the codes renumbered so that they rise in phase, and translate the result back.
        renumbered = self._solve(order.problem(problem), _renumbered_start(problem, order, start))
        best = problem.score(order.codes[renumbered.configuration])
        solution = scored_with(powers_of(self), problem, best, own=renumbered)
        return dataclasses.replace(solution, history=renumbered.history)

    @abc.abstractmethod
    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Look for good configurations, and offer each to the record. `solve` returns the best of them.

        Args:
            record: Holds the problem in `record.problem`, and the start in `record.configuration`.
            rng: The source of all of the search's random numbers.
            warm: Whether the caller gave the start. Otherwise it is random.
        """

    def suggest(self, episode: Episode) -> Configuration:
        """The label that this agent gives as a teacher: a better configuration near the episode's, shape (L, N).

        It solves from the episode's configuration. Turning all phases of a layer together changes no rate, so each
        layer of the solution is then turned to lie as near to the episode's as it can.
        """
        solution = self.solve(episode.problem, episode.configuration)
        return episode.problem.atoms.aligned_with(solution.configuration, episode.score.forward.phasors)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        """`solve`, once the codes are numbered as this agent needs them."""
        # A stream of its own, so that a seed shared with the env does not tie the codes to the users.
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(1,)))
        if isinstance(start, Solution):
            start = problem.atoms.adopt(start.codes, start.phases)
        warm = start is not None
        with SmallMatrices(problem.stack.atoms):
            record = Record(problem, problem.random_configuration(rng) if start is None else problem.checked(start))
            if self.assumes_ideal and problem.scenario.impairments:
                record = self._search_with_ideal_atoms(record, rng, warm)
            else:
                self._search_stand_in(record, rng, warm)
        best = problem.solution(record.configuration, record.score, record.history)
        return scored_with(powers_of(self), problem, best, own=record.transmission or best)

    def _search_with_ideal_atoms(self, record: Record, rng: np.random.Generator, warm: bool) -> Record:
        """Search the problem without its impairments, and return a record of the result with them.

        The agent does not know the impairments, so they must not choose among the configurations that it met. They
        score its final answer only, which competes with nothing but a start that the caller gave.
        """
        ideal = Record(record.problem.ideal(), record.configuration)
        self._search_stand_in(ideal, rng, warm)
        result = record if warm else Record(record.problem, ideal.configuration)
        result.offer(ideal.configuration)
        if ideal.transmission:
            result.note_transmission(ideal.configuration, ideal.transmission)
        return result

    def _search_stand_in(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Run `search` on the `_stand_in` of the record's problem. The record is offered all that the search meets."""
        stand_in = self._stand_in(record.problem)
        searched = record if stand_in is record.problem else StandInRecord(record, stand_in)
        self.search(searched, rng, warm=warm)

    def _stand_in(self, problem: Problem) -> Problem:
        """The nearest problem that this agent can search. In most cases it is the problem itself."""
        if self.abilities.needs_kernels and not problem.objective.is_compiled:
            problem = problem.for_sum_rate()
        unknown_systems = self.abilities.blind_to(problem.scenario)
        return problem.plain(*unknown_systems) if unknown_systems else problem

    def _order_for(self, scenario: Scenario) -> CodeOrder | None:
        """The renumbering of the scenario's codes that this agent needs, or None if it needs none."""
        return code_order(scenario) if self.abilities.assumes_rising else None

    # Acting in an env.

    def bind(self, env: object) -> Self:
        """Attach the env that `predict` will act in.

        Args:
            env: A single env, the native vector env or a sync vector env, with any wrappers.

        Returns:
            This agent.

        Raises:
            InputError: If it is not one of our envs in this process, or this agent cannot serve its scenario.
        """
        members = _unwrapped_envs(env)
        for member in members:
            self.check(member.scenario)
        self._envs = members
        self._env = members[0]
        return self

    @abc.abstractmethod
    def predict(
        self,
        observation: Observation,
        state: AgentState = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, AgentState]:
        """The next action in an env. The signature is that of a model of Stable-Baselines3.

        Args:
            observation: One observation, or a vector env's batch of them.
            state: The state that the last call returned, or None.
            episode_start: For each observation, whether it is the first of an episode.
            deterministic: Whether an agent that draws its actions takes the likeliest one instead.

        Returns:
            The action, shape (L × N,) or for a batch (num_envs, L × N), and the state to pass to the next call.
        """


class _Plan(NamedTuple):
    """What a solver last chose for one episode of the bound env."""

    episode: Episode
    """The episode. A reset replaces it by another object."""
    problem: Problem
    """Its problem at that time. A move of the users replaces it by another object."""
    configuration: Configuration
    """The choice, shape (L, N)."""


class Solver(Agent):
    """An agent that works on the problem, and not on the observation. A subclass writes `search`.

    Its `predict` takes the problem from the env, and so needs `bind(env)` first.

    Args:
        seed: With one, the same problem always gives the same solution.
        mode: What `predict` does when the users move. It can solve "afresh" at each step, solve once and "hold" that
            configuration, or "track" the users from the current configuration.
    """

    def __init__(self, seed: int | None = None, mode: str = "afresh") -> None:
        super().__init__(seed)
        self.mode = resolve_name("mode", mode, MODES)

    def track(self, problem: Problem, current: Configuration) -> Configuration:
        """The next configuration in the mode "track". By default it is the solution from the current one.

        Args:
            problem: The drop, after the users have moved.
            current: The configuration that is set now, shape (L, N).
        """
        return self.solve(problem, current).configuration

    def predict(
        self,
        observation: Observation,
        state: AgentState = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[np.ndarray, AgentState]:
        """The solution for the bound env's users, as an action. It is computed again only when they change.

        `Agent.predict` describes the arguments. The observation only tells whether there is a batch.

        Raises:
            InputError: If no env is bound.
        """
        if self._env is None:
            raise InputError("a solver needs the env to predict: use agents.make(name, env=env) or agent.bind(env)")
        actions = np.stack([self._action_for(index, episode) for index, episode in enumerate(self._episodes())])
        is_batch = observation["time_left"].ndim == 2
        return (actions if is_batch else actions[0]), state

    def _episodes(self) -> list[Episode]:
        """The episodes under way in the bound env, in the order of its batch."""
        episodes: list[Episode] = []
        for env in self._envs:
            episodes += getattr(env, "episodes", None) or [env.episode]
        return episodes

    def _action_for(self, index: int, episode: Episode) -> np.ndarray:
        """The action for the episode at this index of the batch."""
        plans: dict[int, _Plan] = self._memory or {}
        last = plans.get(index)
        if last is None or last.episode is not episode:
            configuration = self.solve(episode.problem).configuration
        elif last.problem is episode.problem or self.mode == "hold":
            configuration = last.configuration
        elif self.mode == "track":
            configuration = self._track_stand_in(episode.problem, episode.configuration)
        else:
            configuration = self.solve(episode.problem).configuration
        plans[index] = _Plan(episode, episode.problem, configuration)
        self._memory = plans
        return action_of(configuration)

    def _track_stand_in(self, problem: Problem, current: Configuration) -> Configuration:
        """Call `track` on the problem that this agent can search, with the codes numbered as it needs them."""
        stand_in = self._stand_in(problem)
        order = self._order_for(stand_in.scenario)
        # `track` is called by position, since a user's override may name its arguments otherwise.
        if order is None:
            return self.track(stand_in, current.copy())
        return order.codes[self.track(order.problem(stand_in), order.ranks[current])]


def is_oracle(agent: object) -> bool:
    """Whether an evaluation gives an agent, which may be any object, the true system in place of the nominal one."""
    return isinstance(agent, Agent) and agent.abilities.oracle


def _renumbered_start(problem: Problem, order: CodeOrder, start: Start) -> Start:
    """A start of `solve`, with ranks for codes.

    A solution that was found on other atoms goes by its phases and not by its codes, and so stays as it is.
    """
    if start is None:
        return None
    if isinstance(start, Solution):
        code_phases = problem.scenario.code_phases
        if start.codes is None or not np.array_equal(start.phases, code_phases.take(start.codes, mode="clip")):
            return start
        start = start.codes
    return order.ranks[problem.checked(start)]


def _unwrapped_envs(env: object) -> list[BoundEnv]:
    """Our envs inside the argument of `bind`: the members of a sync vector env, or else the one env itself."""
    inner: Any = getattr(env, "unwrapped", None)
    if hasattr(inner, "env"):  # an adapter such as `SB3VecEnv`, which holds a Gymnasium vector env
        inner = inner.env.unwrapped
    members = [getattr(member, "unwrapped", member) for member in getattr(inner, "envs", [inner])]
    if not all(hasattr(member, "scenario") for member in members):
        raise InputError(
            "env must come from gym.make or gym.make_vec with a SIM id, and run in this process; "
            f"got {type(env).__name__}"
        )
    return members
