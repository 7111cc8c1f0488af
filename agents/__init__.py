"""Solvers and learned policies for `sim_env`, with their training and their comparison."""

from agents import _compat  # noqa: F401  # first, so that it sees every module load

# isort: split

from agents.base import Agent
from agents.evaluation.benchmark.run import benchmark
from agents.evaluation.benchmark.scores import Benchmark
from agents.evaluation.models import Wrapped
from agents.evaluation.rescoring import rescore
from agents.evaluation.results import Results, load_results
from agents.evaluation.runner import evaluate
from agents.learning.plan import Training
from agents.learning.training import train
from agents.policies.loading import Policy
from agents.powers import with_powers
from agents.registry import make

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
    "with_powers",
]
