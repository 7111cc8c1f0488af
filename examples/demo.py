"""`make demo`: train a policy from the paper's optimiser, and then compare the shipped agents where users differ."""

import agents
from agents.cli import evaluate, train

TRAINING = "--labels 8192 --steps 131072 --interval 32768 --learning-rate 4e-4 --out runs/paper-demo --resume"
ON_THE_PAPERS_SYSTEM = "--agents wmmse-admm,greedy,runs/paper-demo --out results/paper-demo"
ON_SECTOR = (
    "--env SIM-Downlink-Sector-v0 --drops 30 --out results/sector-demo "
    "--agents wmmse-admm,greedy,ppo,anneal,belief-ppo,message-passing"
)


def summary(paper: agents.Results, sector: agents.Results) -> str:
    """What the two tables show, and what to try next."""
    learnt, control = (paper.difference("runs/paper-demo", other) for other in ("wmmse-admm", "greedy"))
    best, expert = (sector.estimate(name).mean for name in ("message-passing", "wmmse-admm"))
    served = sector.estimate("message-passing", "users_served").mean
    lead = sector.difference("belief-ppo", "anneal")
    speed = sector.estimate("anneal", "seconds").mean / sector.estimate("belief-ppo", "seconds").mean
    return f"""
What the tables show, in bit/s/Hz
- On the paper's system all users look alike, so the best codes serve one. The policy that was just trained is
  {learnt.mean:+.2f} against its teacher, the paper's optimiser, and {control.mean:+.2f} against the tuned rule, greedy.
- On the sector channel the stack can tell users apart. message-passing serves {served:.1f} of them and reaches
  {best:.1f}, where the paper's optimiser reaches {expert:.1f}. The shipped policy belief-ppo is
  {lead.mean:+.1f} against annealing, in 1/{speed:.0f} of its time.

What to try next
- Open results/sector-demo/report.html for the beams and their nulls.
- Train an agent of your own, and score it on the benchmark: docs/own-agent.md.
- Go from your own scenario or channels to a figure: docs/your-scenario.md."""


if __name__ == "__main__":
    print(f"1 of 3: python train.py {TRAINING}", flush=True)
    train.main(TRAINING.split())
    for number, flags in enumerate((ON_THE_PAPERS_SYSTEM, ON_SECTOR), 2):
        print(f"\n{number} of 3: python evaluate.py {flags}", flush=True)
        evaluate.main(flags.split())
    print(summary(agents.load_results("results/paper-demo"), agents.load_results("results/sector-demo")))
