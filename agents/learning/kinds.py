"""The kinds of policy that `--policy` chooses among, and all that training does differently for each.

The rest of this package asks a `PolicyKind`, and never which one it has. To add a kind, give it a subclass here and a
place in `KINDS`, and let `agents.policies.loading.policy_from` make the agent that acts with its weights. Its learner
need not use Stable-Baselines3.

The modules of a learner that needs PyTorch are imported only when it is built.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple

from agents.learning.evolution import EvolutionLearner
from agents.learning.learner import ROLLOUT_STEPS, Learner, LearnerSettings
from agents.policies.per_atom.features import ATOM_FEATURES
from agents.runs.weights import BELIEF, PER_ATOM, UNFOLDED
from sim_env.envs.csi import NO_CUSTOM_OBJECTIVES, NO_PRECODER
from sim_env.envs.observation import NO_SENSITIVITIES
from sim_env.errors import InputError
from sim_env.settings.scenario import Scenario


class Schedule(NamedTuple):
    """How long an algorithm trains, in env steps."""

    steps: int
    """In all."""
    interval: int
    """Between checkpoints."""


DEFAULT_SCHEDULES = {
    "ppo": Schedule(steps=200_000, interval=16_384),
    "a2c": Schedule(steps=200_000, interval=16_384),
    "sac": Schedule(steps=20_000, interval=4096),
    "td3": Schedule(steps=20_000, interval=4096),
    "es": Schedule(steps=65_536, interval=8192),
    "es-schedule": Schedule(steps=65_536, interval=8192),
}
"""Every algorithm that `--algo` takes, with the defaults of `--steps` and `--interval`."""
CODE_ALGOS = ("ppo", "a2c")
"""The algorithms that train a policy for codes."""
PHASE_ALGOS = ("sac", "td3")
"""The algorithms that train a policy for continuous phases."""
EVOLUTION_ALGOS = ("es", "es-schedule")
"""The algorithms that train the unfolded policy: evolution strategies on all its weights, or on its schedule alone."""

_MIX_MUST_AGREE = "the scenarios of a mix must agree in layers × atoms, in having codes, and in tracking"
_BYTES_PER_FEATURE = 4
"""A feature is a float32."""
_GIGABYTE = 2**30
"""In bytes."""
_MAX_FEATURE_BYTES = 4 * _GIGABYTE
"""The most memory that the features held by one run may take."""


class PolicyKind(abc.ABC):
    """One kind of policy, as training sees it."""

    name: str
    """What `--policy` and the weights files call it."""
    why_no_teacher: str | None = None
    """For a kind that does not start by imitation, the message that refuses a teacher."""
    step_name = "Labelled states and env steps"
    """What the learning curve counts along its horizontal axis."""
    observes_sensitivities = True
    """Whether its training needs the setting `sensitivity`."""

    @property
    def imitates(self) -> bool:
        """Whether training can start with imitation of a teacher, or of saved demonstrations."""
        return self.why_no_teacher is None

    @abc.abstractmethod
    def algorithms(self, scenario: Scenario) -> tuple[str, ...]:
        """The algorithms that can train it on a scenario, with the default first.

        Raises:
            InputError: If there is none.
        """

    def require_trainable(self, scenarios: Sequence[Scenario]) -> None:
        """Raise an `InputError` unless one policy of this kind can be trained on all these scenarios together."""
        if any(scenario.has_reports for scenario in scenarios):
            raise InputError(NO_SENSITIVITIES)
        if len({(scenario.bits is None, scenario.tracking) for scenario in scenarios}) > 1:
            raise InputError(_MIX_MUST_AGREE)

    def require_memory(self, scenario: Scenario, labels: int, envs: int) -> None:
        """Raise an `InputError` at once if training would fill the memory minutes later.

        Args:
            scenario: Any scenario of the mix.
            labels: The number of states that a teacher labels.
            envs: The number of episodes that run side by side.
        """
        return

    @abc.abstractmethod
    def learner(self, settings: LearnerSettings) -> Learner:
        """A learner for one stage, with random weights."""


class PerAtomKind(PolicyKind):
    """The per-atom policy, which moves each atom by its sensitivities. `PolicyKind` describes each method."""

    name = PER_ATOM

    def algorithms(self, scenario: Scenario) -> tuple[str, ...]:
        return PHASE_ALGOS if scenario.bits is None else CODE_ALGOS

    def require_trainable(self, scenarios: Sequence[Scenario]) -> None:
        super().require_trainable(scenarios)
        if len({scenario.total_atoms for scenario in scenarios}) > 1:  # the features of a batch must have one length
            raise InputError(_MIX_MUST_AGREE)

    def require_memory(self, scenario: Scenario, labels: int, envs: int) -> None:
        # The larger of the demonstrations, which are float16 and so count half, and of one rollout.
        states = max(labels // 2, ROLLOUT_STEPS * envs)
        needed = _BYTES_PER_FEATURE * ATOM_FEATURES * scenario.total_atoms * states
        if needed > _MAX_FEATURE_BYTES:
            raise InputError(
                f"training at this size would hold {needed / _GIGABYTE:.0f} GB of features. Lower --envs and "
                "--labels, or train on a smaller stack: the weights fit any size"
            )

    def learner(self, settings: LearnerSettings) -> Learner:
        from agents.learning.sb3_learner import Sb3Learner, Sb3Parts
        from agents.policies.per_atom.sb3_policies import MovePolicy, SacTurnPolicy, Td3TurnPolicy
        from agents.policies.per_atom.training_env import PerAtomEnv

        policy_classes: dict[str, type] = {
            "ppo": MovePolicy,
            "a2c": MovePolicy,
            "sac": SacTurnPolicy,
            "td3": Td3TurnPolicy,
        }
        return Sb3Learner(settings, Sb3Parts(PerAtomEnv, policy_classes[settings.algo], gae_lambda=0.9))


class BeliefKind(PolicyKind):
    """The belief policy, which steers message passing. `PolicyKind` describes each method."""

    name = BELIEF
    why_no_teacher = "the belief policy starts as belief-greedy, and takes no teacher"

    def algorithms(self, scenario: Scenario) -> tuple[str, ...]:
        if scenario.bits is None:
            raise InputError("the belief policy chooses codes, and cannot train with bits=None")
        return CODE_ALGOS

    def require_trainable(self, scenarios: Sequence[Scenario]) -> None:
        super().require_trainable(scenarios)
        if any(scenario.has_custom_objective for scenario in scenarios):
            raise InputError(NO_CUSTOM_OBJECTIVES)
        if any(scenario.precoder or scenario.bandwidth for scenario in scenarios):
            raise InputError(NO_PRECODER)

    def learner(self, settings: LearnerSettings) -> Learner:
        from agents.learning.sb3_learner import Sb3Learner, Sb3Parts
        from agents.policies.belief.training_env import BeliefTrainingEnv, SteeringPolicy

        # The choice of a group pays off many steps later, so the advantages look further ahead.
        return Sb3Learner(settings, Sb3Parts(BeliefTrainingEnv, SteeringPolicy, gae_lambda=0.97))


class UnfoldedKind(PolicyKind):
    """The unfolded policy, which is the iteration itself. `PolicyKind` describes each method."""

    name = UNFOLDED
    why_no_teacher = "the unfolded policy starts from the schedule of message-passing, and takes no teacher"
    step_name = "Runs of the iteration"
    observes_sensitivities = False

    def algorithms(self, scenario: Scenario) -> tuple[str, ...]:
        return EVOLUTION_ALGOS

    def require_trainable(self, scenarios: Sequence[Scenario]) -> None:
        """Codes and continuous phases may be mixed, and so may sizes. With reports it trains on the nominal system."""
        if len({scenario.tracking for scenario in scenarios}) > 1:
            raise InputError("the scenarios of a mix must agree in tracking")

    def learner(self, settings: LearnerSettings) -> Learner:
        return EvolutionLearner(settings, trains_networks=settings.algo == "es")


KINDS: dict[str, PolicyKind] = {kind.name: kind for kind in (PerAtomKind(), BeliefKind(), UnfoldedKind())}
"""Every kind of policy, by name."""
