"""The training command."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from agents.cli import shell
from agents.cli.options import Execution, System, listed, parse_grid
from agents.learning.plan import State, Training
from agents.learning.training import train


@dataclass
class Train:
    """Train a policy: imitation of a teacher, then reinforcement learning with Stable-Baselines3."""

    out: Path
    """The run folder."""
    seed: int = 0
    """The same seed gives the same weights."""
    seeds: str | None = None
    """Several seeds in place of --seed, such as 0,1,2 or 0..9. Each gets a folder seed-N in --out."""
    mix: tuple[str, ...] = ()
    """Settings to train on together, such as bits=1,2,3 channel=isotropic,sector."""
    start: str | None = None
    """A policy to start from: a run folder, ppo or imitation."""
    demonstrations: Path | None = None
    """A run folder whose saved demonstrations are used, so that no teacher runs."""
    resume: bool = False
    """Go on from the last checkpoint in --out, if there is one."""
    device: str = "cpu"
    """Passed to PyTorch."""
    tensorboard: bool = False
    """Also log the learning curve for TensorBoard."""
    training: Training = field(default_factory=Training)
    system: System = field(default_factory=System)
    execution: Execution = field(default_factory=Execution)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `train.py` or `sim-train`."""
    words, name = list(sys.argv[1:] if arguments is None else arguments), shell.program("train")
    with shell.clear_errors():
        given = shell.parse(Train, name, words)
        mix = parse_grid(given.mix)
        scenario, channels = given.system.build(mix)
        with shell.progress_bar("Training") as update:

            def show(state: State, stages: int) -> None:
                row = state.curve[-1]
                line = (
                    f"seed {state.seed}, stage {len(state.curve)}/{stages} ({row['stage']}): {row['labels']:,} labels, "
                    f"{row['steps']:,} steps, validation {row['validation']:.2f}, {row['seconds']:.0f} s"
                )
                update(len(state.curve), stages, line)

            runs = train(
                scenario,
                given.out,
                given.training,
                seed=given.seed if given.seeds is None else listed("seeds", given.seeds),
                mix=mix,
                channels=channels,
                start=given.start,
                demonstrations=given.demonstrations,
                device=given.device,
                tensorboard=given.tensorboard,
                resume=given.resume,
                command=shell.command_line(name, words),
                on_stage=show,
                **vars(given.execution),
            )
        print(f"Trained: {', '.join(map(str, runs))}")
