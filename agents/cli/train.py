"""The command `train.py`, which is installed as `sim-train`. `agents.learning.training.train` does its work."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from agents.cli import parsing, shell
from agents.cli.options import Execution, System
from agents.cli.values import parse_grid, parse_list
from agents.learning.plan import State, Training
from agents.learning.training import train


@dataclass
class Train:
    """Train a policy that sets the atoms' phases: first by imitation of a teacher, which is an optimiser, and then by
    reinforcement learning with Stable-Baselines3. The run folder then serves as an agent:

        python train.py --out runs/mine
        python evaluate.py --agents wmmse-admm,runs/mine

    The best policy for its time is another kind, which learns by evolution strategies and has no teacher:

        python train.py --policy unfolded --env SIM-Downlink-Sector-v0 --out runs/unfolded
    """

    out: Path
    """The run folder, which gets the policy, its latest checkpoint and the learning curve."""
    seed: int = 0
    """The seed of the run. The same seed gives the same weights."""
    seeds: str | None = None
    """Several seeds in place of --seed, such as 0,1,2 or 0..9. Each gets a folder seed-N in --out."""
    mix: tuple[str, ...] = ()
    """Settings with several values, to train one policy on all their combinations, such as bits=1,2,3
    channel=isotropic,sector. A value that is given twice has twice the weight."""
    start: str | None = None
    """A trained policy to start from: a run folder, or a shipped one such as ppo or unfolded."""
    demonstrations: Path | None = None
    """An earlier run folder whose teacher's labels are used again, so that no teacher runs."""
    resume: bool = False
    """Go on from the last checkpoint in --out, if there is one. Repeat the settings of that run. To train for longer
    than it was set to, use --start with a new --out."""
    device: str = "cpu"
    """The PyTorch device to train on, such as cuda."""
    tensorboard: bool = False
    """Also log the learning curve for TensorBoard."""
    training: Training = field(default_factory=Training)
    system: System = field(default_factory=System)
    execution: Execution = field(default_factory=Execution)

    def run(self, command: str) -> None:
        """Train, and print the run folders. `command` is the command line, which they record."""
        mix = parse_grid(self.mix)
        scenario, channels = self.system.build(mix)
        with shell.progress_bar("Training") as update:

            def show_stage(state: State, stages: int) -> None:
                update(len(state.curve), stages, _stage_line(state, stages))

            folders = train(
                scenario,
                self.out,
                self.training,
                seed=self.seed if self.seeds is None else parse_list("seeds", self.seeds),
                mix=mix,
                channels=channels,
                start=self.start,
                demonstrations=self.demonstrations,
                device=self.device,
                tensorboard=self.tensorboard,
                resume=self.resume,
                command=command,
                on_stage=show_stage,
                **vars(self.execution),
            )
        print(f"Trained: {', '.join(map(str, folders))}")


def _stage_line(state: State, stages: int) -> str:
    """The line of progress for the stage that a run has just finished, out of `stages` in all."""
    row = state.curve[-1]
    return (
        f"seed {state.seed}, stage {len(state.curve)}/{stages} ({row['stage']}): {row['labels']:,} labels, "
        f"{row['steps']:,} steps, validation {row['validation']:.2f}, {row['seconds']:.0f} s"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `train.py` or `sim-train` with these `arguments`, or by default with those of the process."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    name = parsing.program("train")
    with shell.clear_errors():
        command = parsing.parse(Train, name, words)
        command.run(parsing.command_line(name, words))
