"""Solvers and learned policies for `sim_env`, with their training and their comparison."""

from agents.base import Agent
from agents.evaluation.results import Results, load_results
from agents.evaluation.runner import evaluate
from agents.learning.plan import Training
from agents.registry import make
from agents.learning.training import train

__all__ = ["Agent", "Results", "Training", "evaluate", "load_results", "make", "train"]
