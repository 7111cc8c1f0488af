"""One stage of training, as a function from a `State` to the next. `plan.py` lists the stages.

Each stage builds its learner anew from the state, and seeds itself from the run's seed and its own number. So a resumed
run equals an unbroken one, and any worker can run any stage. Importing this module loads PyTorch.
"""

import contextlib
import time
from collections.abc import Iterator

import numpy as np
import torch

from agents.learning import imitation
from agents.learning.learner import WEIGHTS_PREFIX, Learner, LearnerSettings, under_prefix
from agents.learning.plan import IMITATION, START, CurveRow, Plan, State
from agents.learning.sb3_learner import Sb3Learner
from agents.policies.loading import policy_from
from agents.runs.aliases import Arrays
from sim_env.envs.episode import Episode
from sim_env.errors import InputError

VALIDATION_EPISODES = 30
"""The number of episodes on which the policy is validated after each stage."""
_TRACKING_EPISODE_COST = 5
"""A tracking episode takes far longer, and so counts as this many of them."""
_BEFORE_THE_START = CurveRow(stage=START, labels=0, steps=0, validation=0.0, seconds=0.0)
"""The totals of a run that has no finished stage."""


def advance(work: tuple[Plan, State]) -> State:
    """Run the next stage, and validate its result.

    Args:
        work: The plan and the state so far. They are one argument, since `Workers.map` passes one.

    Returns:
        The state after the stage, whose curve has one more row.
    """
    plan, state = work
    began = time.perf_counter()
    stage = state.next_stage
    rng = np.random.default_rng([state.seed, stage])
    steps = plan.steps_in(stage)
    row = (state.curve[-1] if state.curve else _BEFORE_THE_START).copy()

    with _one_torch_thread():
        learner = build_learner(plan, int(rng.integers(2**31)), plan.learning_rate_in(stage), steps)
        learner.restore(state.arrays)
        if plan.is_imitation(stage):
            state = state._replace(demonstrations=_imitate(plan, state, learner, rng))
            row["stage"] = IMITATION
            row["labels"] = len(state.demonstrations["labels"])
        elif steps:
            row["stage"] = str(plan.training.algo)
            row["steps"] += learner.learn(steps)
    state = state._replace(arrays=learner.arrays())

    row["validation"] = validation(plan, state)
    row["seconds"] += time.perf_counter() - began
    return state._replace(curve=[*state.curve, row])


def build_learner(plan: Plan, seed: int, learning_rate: float, steps: int) -> Learner:
    """A learner with random weights for the plan's kind of policy. `LearnerSettings` describes the other arguments."""
    training = plan.training
    assert training.algo is not None and training.discount is not None
    settings = LearnerSettings(
        algo=training.algo,
        scenarios=[plan.scenario(index) for index in range(plan.envs)],
        drops=plan.drops,
        discount=training.discount,
        learning_rate=learning_rate,
        steps=steps,
        seed=seed,
        device=plan.device,
        threads=plan.threads,
    )
    return plan.kind.learner(settings)


def _imitate(plan: Plan, state: State, learner: Learner, rng: np.random.Generator) -> Arrays:
    """One round of imitation: have the teacher label more states, and fit the policy to all labels so far.

    A policy that has only seen the teacher's own states does not know how to recover from its own mistakes. So from
    the second round on it chooses the moves itself, and the teacher only labels the states that they lead to (DAgger).

    Args:
        plan: The plan. If it has no teacher, the state's demonstrations are saved ones, and none are added.
        state: The state before this round.
        learner: Holds the policy, which is changed in place.
        rng: The stage's generator.

    Returns:
        The demonstrations of all rounds so far.
    """
    assert isinstance(learner, Sb3Learner)  # `imitation` fits the per-atom policy, the one kind that imitates
    policy = learner.model.policy
    demonstrations = state.demonstrations
    if plan.teacher is not None:
        teacher = plan.teacher.reseeded(int(rng.integers(2**32)))
        count = max(1, plan.training.labels // plan.rounds)
        student = None if state.next_stage == 1 else policy
        new = imitation.demonstrate(plan, teacher, student, count, rng)
        if demonstrations:
            demonstrations = {name: np.concatenate([demonstrations[name], new[name]]) for name in new}
        else:
            demonstrations = new
    imitation.fit(policy, demonstrations, rng)
    learner.copy_actor_to_target()
    return demonstrations


def weights_of(state: State) -> Arrays:
    """The policy's own weights, among all the arrays of a state."""
    return under_prefix(WEIGHTS_PREFIX, state.arrays)


def validation(plan: Plan, state: State) -> float:
    """The mean result of a state's policy on the validation drops. It is only reported, and selects nothing.

    The drops are the same for every stage and every seed, and are shared equally among the scenarios of a mix. They
    come from the same source as the training drops, so they are no test set: that is `agents.evaluate`'s job.
    The policy plays one episode on each, with sampled moves. With still users all start from the same codes.

    Returns:
        The mean of the best objective that `solve` finds. For tracking episodes, the mean of the env's own reward.
    """
    about = {"continuous": plan.scenarios[0].bits is None, "policy": plan.training.policy}
    policy = policy_from(weights_of(state), about).reseeded(0)
    tracking = plan.scenarios[0].tracking
    count = max(1, VALIDATION_EPISODES // (_TRACKING_EPISODE_COST if tracking else 1))
    results = []
    for index in range(count):
        scenario = plan.scenario(index * len(plan.scenarios) // count)
        scenario = scenario.replace(**dict.fromkeys(policy.needs, True))
        episode = Episode.draw(scenario, np.random.default_rng(index), drops=plan.drops)
        results.append(policy.mean_reward(episode) if tracking else policy.solve(episode.problem).objective)
    return float(np.mean(results))


def require_device(device: str) -> None:
    """Raise an `InputError` if PyTorch cannot use the device of this name. Stable-Baselines3 resolves "auto"."""
    if device == "auto":
        return
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(f"PyTorch cannot use the device {device!r}: {reason}") from error


@contextlib.contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Run PyTorch on one thread, and with denormal numbers taken as zero.

    The network is too small to gain from threads, and their number would change the rounding. The probabilities of
    hopeless moves are denormal, and computing with those is ten times as slow.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_flush_denormal(False)
