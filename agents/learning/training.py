"""`train`: the training loop, and the checks that come before it.

It checks its arguments and makes a `Plan`, before anything is written. It then opens a folder for each seed, where it
takes up the last checkpoint if there is one. The loop itself is `_run_stages`: run each seed's next stage, save it, and
repeat. `plan.py` lists the stages, and `stages.py` runs one.

`stages` is imported inside the functions that use it. It loads PyTorch, which `import agents` must not.
"""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from agents import registry
from agents.base import MAX_SEED, Agent
from agents.learning.kinds import KINDS
from agents.learning.learner import WEIGHTS_PREFIX, with_prefix
from agents.learning.plan import NO_TEACHER, Plan, State, Training
from agents.learning.run_folder import RUN_FILES, SCENARIO_FILE, RunFolder, read_demonstrations
from agents.policies.loading import TrainedPolicy
from agents.runs import folders, grids
from agents.runs.aliases import Arrays, JsonObject
from agents.runs.stored_code import own_code_values, require_same_code
from agents.runs.stored_objectives import OBJECTIVE_VALUES
from agents.runs.weights import kind_of_policy
from agents.runs.workers import Workers
from sim_env.channels.covariances import Channels
from sim_env.envs.code_order import with_rising_codes
from sim_env.errors import InputError, require_extra, require_whole
from sim_env.files.channels import ChannelSource, drops_for
from sim_env.files.drops import fingerprint
from sim_env.files.scenarios import save_scenario
from sim_env.files.tensors import digest
from sim_env.numerics.blas import blas_threads
from sim_env.settings.scenario import Scenario
from sim_env.support.names import names_a_class, split_options
from sim_env.system.hardware import stack_of

_RUN = "run"
"""The kind of a training run's folder, as its manifest names it."""
_VALIDATION_TOLERANCE = 1e-6
"""The relative difference up to which two validations of one policy count as the same."""


def train(
    scenario: Scenario | str,
    out: str | Path,
    training: Training | None = None,
    *,
    seed: int | Sequence[int] = 0,
    mix: grids.Grid | None = None,
    channels: ChannelSource | None = None,
    start: str | Path | None = None,
    demonstrations: str | Path | None = None,
    device: str = "cpu",
    tensorboard: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = 1,
    scheduler: str | None = None,
    command: str | None = None,
    on_stage: Callable[[State, int], None] | None = None,
) -> list[Path]:
    """Train a policy for each seed: by imitation of a teacher, and then by reinforcement learning.

    After each stage the policy is validated and a checkpoint is written. The result is the policy of the last stage.

    Args:
        scenario: A `Scenario`, or an env id.
        out: The run folder. With a list of seeds, it holds one folder `seed-N` for each.
        training: The teacher, the algorithm and their budgets. By default `Training()`.
        seed: One seed, or a list of them. The same seed gives the same weights.
        mix: Values of the scenario's settings to train on together, such as `{"bits": [1, 2, 3]}`. A value that is
            given twice has twice the weight.
        channels: Your own drops, in place of the channel model.
        start: A policy to start from, in place of random weights: a run folder, or a shipped one's name.
        demonstrations: A run folder whose labelled states are reused, so that no teacher runs.
        device: PyTorch's device.
        tensorboard: Log the learning curve for TensorBoard too.
        resume: Go on from the last checkpoint, if `out` holds one. On the same device, processor and library
            versions, the weights equal those of an unbroken run.
        overwrite: Replace an earlier run in `out`.
        workers: The number of local processes that share the seeds, or None for one on each core.
        scheduler: The address of a Dask scheduler whose workers run the seeds instead.
        command: The command line, for the record.
        on_stage: Called after each checkpoint, with the state and the number of stages in all.

    Returns:
        The run folder of each seed, which `agents.make` opens.

    Raises:
        InputError: For an argument that is not valid, before anything is written. Also if `out` holds an earlier run
            that may be neither resumed nor replaced.
    """
    # Check the arguments.
    paths = _folders_by_seed(Path(out), seed)
    base, mix = _stored_form(grids.as_scenario(scenario), mix or {}, paths.values() if resume else ())
    scenarios = grids.expand(base, mix)
    training = (training or Training()).resolved(scenarios[0])
    kind = KINDS[training.policy]
    kind.require_trainable(scenarios)
    if resume and overwrite:
        raise InputError("choose --resume or --overwrite, not both")
    if tensorboard:
        require_extra("tensorboard", "tensorboard", "--tensorboard")

    # Gather what the run starts from, and make its plan.
    drops = None if channels is None else drops_for(scenarios[0], channels)
    saved_labels = {} if demonstrations is None else read_demonstrations(Path(demonstrations), scenarios[0])
    if saved_labels and not kind.imitates:
        raise InputError(f"the {kind.name} policy takes no demonstrations")
    teacher, rounds = _teacher_and_rounds(training, saved_labels)
    starting_policy = None if start is None else _starting_policy(start, training)
    plan = Plan(training, [with_rising_codes(each) for each in scenarios], drops, teacher, rounds, device)
    kind.require_memory(scenarios[0], training.labels, plan.envs)
    _require_servable(scenarios, drops, [teacher, starting_policy])

    from agents.learning import stages

    if scheduler is None:  # a cluster's workers may have devices that this machine lacks
        stages.require_device(device)

    # The settings that decide the weights, besides the seed. A run is resumed only with the same.
    starting_weights = with_prefix(WEIGHTS_PREFIX, starting_policy.weights) if starting_policy else {}
    settings = {
        "scenario": dataclasses.asdict(base),
        "mix": {name: [grids.json_value(getattr(each, name)) for each in scenarios] for name in mix},
        "training": dataclasses.asdict(training),
        "channels": _channels_seen(drops, starting_policy),
        "start": _short_digest(starting_weights),
        "demonstrations": _short_digest(saved_labels),
    }
    own_code = own_code_values(scenarios)
    teacher_name, _ = split_options(training.teacher)
    runs_users_code = bool(own_code) or names_a_class(teacher_name)

    with contextlib.ExitStack() as held:
        pool = held.enter_context(Workers(workers if len(paths) > 1 else 1, scheduler, fresh=runs_users_code))
        if scheduler is None:  # the local processes share the cores
            plan = plan._replace(threads=max(1, blas_threads() // min(pool.count, len(paths))))

        # Open each seed's folder, and take up its checkpoint if it has one.
        run_folders = {}
        states = []
        for number, given_path in paths.items():
            path = given_path.absolute()  # a user's teacher or objective may change the working directory
            wanted = folders.manifest({**settings, "seed": number}, command) | own_code
            claim = folders.claim(path, _RUN, wanted, RUN_FILES, resume=resume, overwrite=overwrite)
            stored = held.enter_context(claim)
            run_folders[number] = RunFolder(path, plan, stored["settings"], tensorboard)
            state = run_folders[number].load(State(number, starting_weights, [], saved_labels))
            require_same_code(path, stored, scenarios)
            if OBJECTIVE_VALUES in own_code and OBJECTIVE_VALUES not in stored and state.curve:
                _warn_if_validation_differs(path, stages.validation(plan, state), state.curve[-1]["validation"])
            _record_run(path, stored, wanted, base, plan, state)
            states.append(state)

        _run_stages(plan, states, run_folders, pool, on_stage)
    return list(paths.values())


def _run_stages(
    plan: Plan,
    states: Sequence[State],
    run_folders: Mapping[int, RunFolder],
    pool: Workers,
    on_stage: Callable[[State, int], None] | None,
) -> None:
    """The training loop. In each pass, every seed that is not finished runs one stage, and its result is saved.

    Args:
        plan: The run's plan.
        states: Where each seed stands.
        run_folders: The folder of each seed.
        pool: Runs the stages. Only this process writes files, so the workers need no shared disk.
        on_stage: As for `train`.
    """
    from agents.learning import stages

    while True:
        work = [(plan, state) for state in states if state.next_stage < plan.stages]
        if not work:
            return
        states = []
        for state in pool.map(stages.advance, work):
            run_folders[state.seed].save(state, stages.weights_of(state))
            if on_stage:
                on_stage(state, plan.stages)
            if not plan.is_imitation(state.next_stage):  # the demonstrations are large, and no longer needed
                state = state._replace(demonstrations={})
            states.append(state)


def _stored_form(scenario: Scenario, mix: grids.Grid, resumed: Iterable[Path]) -> tuple[Scenario, grids.Grid]:
    """The scenario and the mix as a run uses and stores them. A value that the mix repeats counts that many times.

    Release 0.3 counted each value once. If one of the `resumed` folders was begun in that way, the run goes on so.
    """
    base, distinct = grids.for_storing(scenario, mix)
    weighted = grids.with_repeats(scenario, mix, distinct)
    if weighted == distinct:
        return base, distinct
    for path in resumed:
        stored_mix = folders.stored_settings(path).get("mix", {})
        if any(len(values) == math.prod(map(len, distinct.values())) for values in stored_mix.values()):
            warnings.warn(f"{path} was begun with each value of the mix counted once, and goes on so", stacklevel=3)
            return base, distinct
    return base, weighted


def _folders_by_seed(out: Path, seed: int | Sequence[int]) -> dict[int, Path]:
    """The run folder of each checked seed: `out` itself for a single number, and folders inside it for a list."""
    if not isinstance(seed, Sequence):
        return {require_whole("seed", seed, 0, MAX_SEED): out}
    seeds = [require_whole("seed", each, 0, MAX_SEED) for each in seed]
    if not seeds or len(set(seeds)) < len(seeds):
        raise InputError(f"the seeds must be one or more different numbers, got {seeds}")
    return {number: out / f"seed-{number}" for number in seeds}


def _teacher_and_rounds(training: Training, saved_labels: Arrays) -> tuple[Agent | None, int]:
    """The agent that labels states, if any, and the number of rounds of imitation. Saved labels are fitted once."""
    if saved_labels:
        return None, 1
    if training.teacher.lower() == NO_TEACHER:
        return None, 0
    return registry.make(training.teacher), training.rounds


def _starting_policy(start: str | Path, training: Training) -> TrainedPolicy:
    """The policy that `start` names. It must be of the kind that is trained."""
    policy = registry.make(start)
    if not isinstance(policy, TrainedPolicy):
        raise InputError(f"start must be a policy, and {start} is a solver; it can be the teacher")
    kind = kind_of_policy(policy.about)
    if kind != training.policy:
        raise InputError(f"{start} is a policy of another kind; train it with --policy {kind}")
    return policy


def _require_servable(
    scenarios: Sequence[Scenario], drops: Sequence[Channels] | None, agents: Sequence[Agent | None]
) -> None:
    """Raise an `InputError` unless each scenario's stack can be built, and the drops and the agents suit it."""
    for scenario in scenarios:
        stack_of(scenario)
        if drops:
            drops_for(scenario, drops)
        for agent in agents:
            if agent is not None:
                agent.check(scenario)


def _channels_seen(drops: Sequence[Channels] | None, starting_policy: TrainedPolicy | None) -> list[str]:
    """The fingerprints of the user's own drops that the policy will have been trained on, in this run or before it.

    By them an evaluation can tell that it is testing a policy on its training data.
    """
    seen = [fingerprint(drop) for drop in drops or ()]
    if starting_policy is not None:
        seen += starting_policy.about.get("channels", ())
    return seen


def _short_digest(arrays: Arrays) -> str | None:
    """What a manifest knows some arrays by, or None if there are none."""
    return digest(arrays)[:16] if arrays else None


def _record_run(path: Path, stored: JsonObject, wanted: JsonObject, base: Scenario, plan: Plan, state: State) -> None:
    """Bring a folder's manifest and its scenario file up to date, once the run has passed its checks.

    Args:
        path: The folder.
        stored: The manifest that it holds.
        wanted: This run's manifest.
        base: The scenario, without the mix.
        plan: The run's plan.
        state: Where the folder's seed stands.
    """
    manifest = folders.complete(path, _RUN, stored, wanted)
    save_scenario(base, path / SCENARIO_FILE)
    if state.next_stage < plan.stages:
        folders.note_versions(path, _RUN, manifest, kept=bool(state.curve))


def _warn_if_validation_differs(path: Path, current: float, stored: float) -> None:
    """Warn if a run's policy validates at another value than it did, which suggests that its objective has changed.

    This is for runs of release 0.3, whose manifests hold no values of a user's objective.
    """
    if not math.isclose(current, stored, rel_tol=_VALIDATION_TOLERANCE):
        warnings.warn(
            f"the policy in {path} now validates at {current:.6g}, and did at {stored:.6g}. Another processor or other "
            "library versions can cause that, so the run goes on. If the objective has changed, start afresh with "
            "--overwrite (overwrite=True)",
            stacklevel=3,
        )
