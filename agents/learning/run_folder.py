"""The folder of one seed's training run: saving the state after each stage, and loading it to resume.

Each file is replaced atomically, and the checkpoint is written after the files that it refers to. So a run that is
killed at any moment loses at most the stage that was under way.
"""

from collections.abc import Sequence
from pathlib import Path

from agents.learning.plan import IMITATION, CurveRow, Plan, State
from agents.policies.loading import policy_from
from agents.runs.aliases import Arrays, JsonObject
from agents.runs.weights import POLICY_FILE, training_record
from sim_env.errors import InputError, require_extra
from sim_env.files.tensors import digest, read_tensors, write_tensors
from sim_env.settings.scenario import Scenario
from sim_env.support.storage import write_csv

CHECKPOINT_FILE = "checkpoint.safetensors"
"""All networks and optimisers, and the learning curve, after the last finished stage."""
DEMONSTRATIONS_FILE = "demonstrations.safetensors"
"""The states that the teacher has labelled, with their labels."""
IMITATION_FILE = "imitation.safetensors"
"""The policy after the last round of imitation. `POLICY_FILE` holds the latest one."""
SCENARIO_FILE = "scenario.toml"
"""The scenario, without the mix."""
RUN_FILES = (
    CHECKPOINT_FILE,
    DEMONSTRATIONS_FILE,
    IMITATION_FILE,
    POLICY_FILE,
    "curve.*",
    SCENARIO_FILE,
    "scenario.stack.npz",
    "tensorboard/events.*",
)
"""Patterns of all that a run writes, besides its manifest. `overwrite` deletes these files."""


def read_demonstrations(path: Path, scenario: Scenario) -> Arrays:
    """The saved "features" and "labels" in a run folder or a demonstrations file.

    Raises:
        InputError: If they are for codes and the scenario has continuous phases, or the reverse.
    """
    file = path / DEMONSTRATIONS_FILE if path.is_dir() else path
    arrays, about = read_tensors(file, "demonstrations")
    if about["continuous"] != (scenario.bits is None):
        raise InputError(f"{path} holds demonstrations for {'continuous phases' if about['continuous'] else 'codes'}")
    return arrays


class RunFolder:
    """Reads and writes the files of one seed's run.

    Args:
        path: The folder, which the run has claimed.
        plan: The run's plan.
        settings: The settings in the folder's manifest.
        tensorboard: Whether the learning curve is logged for TensorBoard too.
    """

    def __init__(self, path: Path, plan: Plan, settings: JsonObject, tensorboard: bool) -> None:
        self._path = path
        self._plan = plan
        self._tensorboard = tensorboard
        self._settings_digest = digest({}, settings)  # ties a checkpoint to its manifest
        self._about_policy = {
            **training_record(plan.scenarios),
            "policy": plan.training.policy,
            "channels": settings["channels"],
            "settings": {key: value for key, value in settings.items() if key != "channels"},
        }

    def load(self, initial: State) -> State:
        """The state at the folder's checkpoint, or the `initial` state of a new run if there is none.

        Raises:
            InputError: If the checkpoint is damaged, or was written with other settings than the manifest's.
        """
        file = self._path / CHECKPOINT_FILE
        if not file.exists():
            return initial
        arrays, about = read_tensors(file, "checkpoint")
        if about["settings"] != self._settings_digest:
            raise InputError(f"{file} belongs to another run")
        state = initial._replace(arrays=arrays, curve=about["curve"])
        is_between_rounds = 1 < state.next_stage <= self._plan.rounds
        if self._plan.teacher is None or not is_between_rounds:
            return state
        # A kill just before a checkpoint leaves a round's labels in their file, so only those that it counts are taken.
        stored = read_demonstrations(self._path, self._plan.scenarios[0])
        count = state.curve[-1]["labels"]
        return state._replace(demonstrations={name: array[:count] for name, array in stored.items()})

    def save(self, state: State, weights: Arrays) -> None:
        """Write the files of a stage that has just finished, from its state and the policy's weights in it."""
        row = state.curve[-1]
        is_last_stage = state.next_stage == self._plan.stages
        policy = policy_from(weights, self._about_policy)
        if row["stage"] == IMITATION:
            policy.save(self._path / IMITATION_FILE)
            if self._plan.teacher is not None:
                self._save_demonstrations(state.demonstrations)
        # After stage 0 nothing has been learnt, and a run that stops there should not pass for a trained policy.
        if state.next_stage > 1 or is_last_stage:
            policy.save(self._path / POLICY_FILE)
        write_csv(self._path / "curve.csv", [dict(each) for each in state.curve])
        if is_last_stage:
            self._save_figure(state.curve)
        about = {"settings": self._settings_digest, "curve": state.curve}
        write_tensors(self._path / CHECKPOINT_FILE, "checkpoint", state.arrays, about)
        if self._tensorboard:
            self._log_for_tensorboard(row)

    def _save_demonstrations(self, demonstrations: Arrays) -> None:
        about = {"continuous": self._about_policy["continuous"], "teacher": self._plan.training.teacher}
        write_tensors(self._path / DEMONSTRATIONS_FILE, "demonstrations", demonstrations, about)

    def _save_figure(self, curve: Sequence[CurveRow]) -> None:
        from agents.learning.curve import save_learning_curve  # Matplotlib is slow to load

        save_learning_curve(curve, self._plan.scenarios[0], self._path / "curve", self._plan.kind.step_name)

    def _log_for_tensorboard(self, row: CurveRow) -> None:
        tensorboard = require_extra("torch.utils.tensorboard", "tensorboard", "--tensorboard")
        with tensorboard.SummaryWriter(str(self._path / "tensorboard")) as writer:
            writer.add_scalar("validation", row["validation"], row["labels"] + row["steps"])
