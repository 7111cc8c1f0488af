"""Solvers and learned policies for `sim_env`, with their training and their comparison."""

from agents.base import Agent
from agents.evaluation.benchmark.run import benchmark
from agents.evaluation.benchmark.scores import Benchmark
from agents.evaluation.models import Wrapped
from agents.evaluation.rescoring import rescore
from agents.evaluation.results import Results, load_results
from agents.evaluation.runner import evaluate
from agents.learning import training
from agents.learning.plan import Training
from agents.learning.training import train
from agents.policies import Policy
from agents.registry import make
from agents.runs import folders, grids, workers
from sim_env.moved import keep_importable, redirect

__all__ = [
    "Agent",
    "Benchmark",
    "Policy",
    "Results",
    "Training",
    "Wrapped",
    "benchmark",
    "evaluate",
    "load_results",
    "make",
    "rescore",
    "train",
]

keep_importable(__name__, folders, grids, training, workers)
redirect("agents.evaluation", journal="agents.runs.journal")
redirect(
    "agents.learning",
    **{
        name: f"agents.per_atom.{name}" for name in ("atom_features", "features", "network", "practice", "sb3_policies")
    },
    belief_policy="agents.belief.policy",
    belief_training="agents.belief.practice",
    normalisation="agents.runs.normalisation",
    policy="agents.policies",
)
redirect(
    "agents.solvers.message_passing",
    beliefs="agents.belief.full.covariance",
    constants="agents.belief.full.schedules",
    kernels="agents.belief.full.kernels",
    runs="agents.belief.full.runs",
)
