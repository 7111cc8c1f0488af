"""The settings of a training run, the stages that follow from them, and the state that passes from stage to stage.

A run is a sequence of *stages*, numbered from 0, though the progress lines count from 1. Each ends with a validation
and a checkpoint.

    stage                    what it does
    0                        nothing, so that the learning curve starts with the untrained or the starting policy
    1                        behaviour cloning: the teacher plays episodes, and the policy is fitted to its moves
    2, ..., rounds           DAgger: the policy plays, the teacher labels the states that it meets, and the policy is
                             fitted to all labels so far
    rounds + 1, ..., last    reinforcement learning, for `interval` env steps each, until `steps` are done

Without a teacher there are no rounds of imitation. With saved demonstrations there is one, which only fits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from agents.base import Agent
from agents.learning.kinds import DEFAULT_SCHEDULES, KINDS, PolicyKind
from agents.runs.aliases import Arrays
from agents.runs.weights import PER_ATOM
from sim_env.channels.covariances import Channels
from sim_env.errors import InputError, require_real, require_whole, resolve_name
from sim_env.settings.scenario import Scenario

POLICIES = tuple(KINDS)
"""The names that `Training.policy` takes."""
NO_TEACHER = "none"
"""The value of `Training.teacher` for training without imitation."""
START = "start"
"""What the learning curve calls stage 0."""
IMITATION = "imitation"
"""What it calls a round of imitation. A stage of reinforcement learning goes by the name of its algorithm."""
_DISCOUNT = 0.99
"""The default discount factor for still users, where only an episode's best step counts."""
_TRACKING_DISCOUNT = 0.9
"""The default discount factor where every step counts."""
_LEARNING_RATE_FALL = 0.9
"""The share of the learning rate that has gone by the last stage."""


@dataclass(frozen=True)
class Training:
    """How a policy is trained: first by imitation of a teacher, and then by reinforcement learning."""

    algo: str | None = None
    """The algorithm for reinforcement learning: ppo or a2c for codes, and sac or td3 for continuous phases. By default
    ppo, or sac with bits=None. The unfolded policy takes es, which is evolution strategies, or es-schedule, which
    leaves its networks out."""
    teacher: str = "wmmse-admm"
    """The agent to imitate first, with any options, or none to train from scratch. With codes, wmmse-admm labels a
    state with single-atom steps on the paper's WMMSE surrogate, and runs no ADMM. wmmse-admm:labels=iterates labels it
    with the next iterate of Algorithm 1, for the shortlist's users and with the SNR capped at -20 dB."""
    labels: int = 4096
    """The number of states that the teacher labels, each with a move for every atom. The rounds share them equally."""
    rounds: int = 2
    """Rounds of imitation. In the first the teacher plays the episodes (behaviour cloning). In the others the policy
    plays them (DAgger). Each ends by fitting the policy to all labels so far."""
    steps: int | None = None
    """Env steps of reinforcement learning after imitation, over all episodes; 0 for imitation alone. By default
    200,000 (20,000 for sac and td3). For the unfolded policy a step is one run of the iteration, and the default is
    65,536."""
    interval: int | None = None
    """Env steps between checkpoints, at each of which the policy is also validated. By default 16,384 (4,096 for sac
    and td3, and 8,192 for the unfolded policy)."""
    envs: int = 16
    """Episodes that run side by side in reinforcement learning. There is at least one for each scenario of a mix."""
    learning_rate: float = 1e-3
    """The actor's highest learning rate in reinforcement learning. With ppo and a2c the per-atom actor warms up to it.
    It falls at each checkpoint, to a tenth at the last. Imitation and the per-atom critic have rates of their own.
    For the unfolded policy, a generation's step is 600 times this, in units of the perturbations."""
    discount: float | None = None
    """The discount factor of reinforcement learning. By default 0.99, or 0.9 where users move or switches cost. The
    unfolded policy has no use for it."""
    policy: str = PER_ATOM
    """The kind of policy: atom, which moves each atom by its sensitivities; belief, which steers message passing; or
    unfolded, which is the iteration of message passing with learned constants. Only atom has a teacher."""

    def resolved(self, scenario: Scenario) -> "Training":
        """A checked copy, in which every field that was None has its default for this scenario.

        Raises:
            InputError: If a value is unknown or out of range, or does not suit the scenario or the kind of policy.
        """
        kind = KINDS[resolve_name("policy", self.policy, KINDS)]
        algo = self._resolved_algo(kind, scenario)
        schedule = DEFAULT_SCHEDULES[algo]
        steps = schedule.steps if self.steps is None else self.steps
        interval = schedule.interval if self.interval is None else self.interval
        default_discount = _TRACKING_DISCOUNT if scenario.tracking else _DISCOUNT
        discount = default_discount if self.discount is None else self.discount
        return Training(
            algo=algo,
            teacher=self._resolved_teacher(kind),
            labels=require_whole("labels", self.labels, 1, 10**6),
            rounds=require_whole("rounds", self.rounds, 1, 1000),
            steps=require_whole("steps", steps, 0, 10**10),
            interval=require_whole("interval", interval, 1, 10**9),
            envs=require_whole("envs", self.envs, 1, 1024),
            learning_rate=require_real("learning_rate", self.learning_rate, 1e-8, 1),
            discount=require_real("discount", discount, 0, 0.9999),
            policy=kind.name,
        )

    def _resolved_algo(self, kind: PolicyKind, scenario: Scenario) -> str:
        """The algorithm's name in our spelling. It must be able to train this kind of policy on the scenario."""
        suitable = kind.algorithms(scenario)
        if self.algo is None:
            return suitable[0]
        algo = resolve_name("algo", self.algo, DEFAULT_SCHEDULES)
        if algo not in suitable:
            raise InputError(
                f"{algo} cannot train with bits={scenario.bits} and policy={kind.name}; use {' or '.join(suitable)}"
            )
        return algo

    def _resolved_teacher(self, kind: PolicyKind) -> str:
        """The teacher's name. A kind of policy that does not imitate drops the default one, and refuses any other."""
        teacher = self.teacher or NO_TEACHER
        if kind.imitates:
            return teacher
        if teacher.lower() not in (NO_TEACHER, Training.teacher):
            raise InputError(kind.why_no_teacher)
        return NO_TEACHER


class Plan(NamedTuple):
    """All that stays the same throughout a run, and for all its seeds. With a `State`, any worker can run a stage."""

    training: Training
    """The settings, `resolved`."""
    scenarios: Sequence[Scenario]
    """The scenarios that are trained on together, with codes that rise in phase. Without a mix there is one."""
    drops: Sequence[Channels] | None
    """The user's own channels, or None for the channel model."""
    teacher: Agent | None
    """None if there is nothing to label, because there is no imitation or the demonstrations are saved ones."""
    rounds: int
    """The number of stages of imitation."""
    device: str
    """PyTorch's device."""
    threads: int = 1
    """The most threads that one seed's stage may use."""

    @property
    def kind(self) -> PolicyKind:
        """The kind of policy that is trained."""
        return KINDS[self.training.policy]

    @property
    def envs(self) -> int:
        """The number of episodes that run side by side in reinforcement learning."""
        return max(self.training.envs, len(self.scenarios))

    @property
    def stages(self) -> int:
        """The number of stages: the start, the rounds of imitation, and the intervals of reinforcement learning."""
        return 1 + self.rounds + self._intervals

    @property
    def _intervals(self) -> int:
        """The number of stages of reinforcement learning."""
        return math.ceil((self.training.steps or 0) / (self.training.interval or 1))

    def is_imitation(self, stage: int) -> bool:
        """Whether the stage with this number is a round of imitation."""
        return 1 <= stage <= self.rounds

    def steps_in(self, stage: int) -> int:
        """The env steps of reinforcement learning that a stage asks for. PPO rounds them up to whole rollouts."""
        earlier_intervals = stage - 1 - self.rounds
        if earlier_intervals < 0:
            return 0
        steps = self.training.steps
        interval = self.training.interval
        assert steps is not None and interval is not None
        return min(interval, steps - earlier_intervals * interval)

    def learning_rate_in(self, stage: int) -> float:
        """The learning rate of reinforcement learning in a stage. It falls linearly from the first to the last."""
        earlier_intervals = max(0, stage - 1 - self.rounds)
        progress = earlier_intervals / max(1, self._intervals - 1)
        return self.training.learning_rate * (1 - _LEARNING_RATE_FALL * progress)

    def scenario(self, index: int) -> Scenario:
        """The scenario of the episode or env with this number, with what the policy observes. A mix takes turns."""
        scenario = self.scenarios[index % len(self.scenarios)]
        return scenario.replace(sensitivity=True) if self.kind.observes_sensitivities else scenario


class CurveRow(TypedDict):
    """One point of the learning curve, and one row of `curve.csv`: a run at the end of a stage."""

    stage: str
    """`START`, `IMITATION`, or the name of the algorithm."""
    labels: int
    """The number of labelled states so far."""
    steps: int
    """The number of env steps of reinforcement learning so far."""
    validation: float
    """The policy's mean result on the validation drops, in the objective's unit."""
    seconds: float
    """The time that all stages so far have taken."""


class State(NamedTuple):
    """The run of one seed, between two stages. Nothing else passes from one stage to the next."""

    seed: int
    """The run's seed."""
    arrays: Arrays
    """The networks and their optimisers. Before stage 0 it is empty, or holds the weights of a starting policy."""
    curve: list[CurveRow]
    """One row for each finished stage."""
    demonstrations: Arrays
    """The "features" of the labelled states so far and their "labels", one row each. Empty once imitation is over."""

    @property
    def next_stage(self) -> int:
        """The number of the stage that comes next, which is the number of those that are finished."""
        return len(self.curve)
