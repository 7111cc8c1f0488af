"""Train a policy with the paper's optimiser as its teacher, and then the unfolded policy on the sector channel.

Run as: python examples/demo.py, or as `make demo`
It prints each of its commands before it runs it. They write into runs/ and results/, and resume if run again.
"""

from pathlib import Path

import agents
from agents.cli import evaluate, train
from agents.evaluation.figures import rate_against_effort

TAUGHT = "runs/taught-demo"
UNFOLDED = "runs/unfolded-demo"
SCHEDULE_ONLY = "runs/unfolded-schedule-demo"
PAPER_RESULTS = "results/taught-demo"
SECTOR_RESULTS = "results/unfolded-demo"

EFFORTS = (0.02, 0.05, 0.25)
"""The efforts at which the policies are compared. The time of a solve grows with them."""
SERIES = {name: [f"{name}:effort={effort}" for effort in EFFORTS] for name in (UNFOLDED, SCHEDULE_ONLY)}
SERIES["unfolded-untrained"] = [f"unfolded-untrained:effort={effort}" for effort in EFFORTS]
SERIES["wmmse-admm"] = ["wmmse-admm"]
ON_SECTOR = ",".join(label for labels in SERIES.values() for label in labels)

BRIEFLY = "--policy unfolded --env SIM-Downlink-Sector-v0 --steps 12288 --interval 4096 --resume"
COMMANDS = [
    (train, f"--labels 4096 --steps 16384 --learning-rate 4e-4 --out {TAUGHT} --resume"),
    (evaluate, f"--agents wmmse-admm,greedy,{TAUGHT} --drops 30 --out {PAPER_RESULTS}"),
    (train, f"{BRIEFLY} --out {UNFOLDED}"),
    (train, f"{BRIEFLY} --algo es-schedule --out {SCHEDULE_ONLY}"),
    (evaluate, f"--env SIM-Downlink-Sector-v0 --agents {ON_SECTOR} --drops 40 --workers 1 --out {SECTOR_RESULTS}"),
]
"""Each command's module, and its arguments."""


def summary(paper: agents.Results, sector: agents.Results) -> str:
    """What the evaluations on the paper's system and on the sector channel show, and what to try next."""
    over_teacher = paper.difference(TAUGHT, "wmmse-admm")
    over_greedy = paper.difference(TAUGHT, "greedy")
    trained, schedule_only, untrained, expert = (labels[0] for labels in SERIES.values())
    gain = sector.difference(trained, untrained)

    def result(label: str) -> str:
        return f"{sector.estimate(label).mean:.1f} in {1e3 * sector.estimate(label, 'seconds').mean:.0f} ms"

    return f"""
What the tables show, in bit/s/Hz with 95% intervals
- On the paper's system all users look alike, so the best codes serve one. The policy that the paper's optimiser taught
  is {over_teacher.mean:+.2f} ± {over_teacher.margin:.2f} against its teacher, and \
{over_greedy.mean:+.2f} ± {over_greedy.margin:.2f} against the tuned rule, greedy.
- On the sector channel the stack can tell users apart. There, at the lowest effort:
    the paper's optimiser               {result(expert)}
    the unfolded policy, untrained      {result(untrained)}
    with only its schedule trained      {result(schedule_only)}
    trained in full                     {result(trained)}
  This brief training gains {gain.mean:+.1f} ± {gain.margin:.1f}. The gain shrinks as the effort grows.
  The shipped agent `unfolded` was trained for longer.

What to try next
- Open {SECTOR_RESULTS}/efforts.png for the rate against the time, and report.html there for the beams.
- Train an agent of your own, and score it on the benchmark: docs/own-agent.md.
- Go from your own scenario to a figure: docs/your-scenario.md. The whole manual starts at docs/index.md."""


if __name__ == "__main__":
    for number, (command, arguments) in enumerate(COMMANDS, start=1):
        script = "train.py" if command is train else "evaluate.py"
        print(f"\n{number} of {len(COMMANDS)}: python {script} {arguments}", flush=True)
        command.main(arguments.split())

    on_sector = agents.load_results(SECTOR_RESULTS)
    rate_against_effort(on_sector, SERIES, Path(SECTOR_RESULTS) / "efforts")
    print(summary(agents.load_results(PAPER_RESULTS), on_sector))
