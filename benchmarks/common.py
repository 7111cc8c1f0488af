"""What several of the scripts share: running an evaluation, reading its results, and publishing a figure."""

import math
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import agents
from agents.evaluation.results import Estimate
from sim_env import Scenario
from sim_env.numerics.arrays import RealArray

Settings = dict[str, Any]
"""Keywords of `Scenario` or of `gym.make`, whose values are of many types."""

RESULTS_FOLDER = Path("results")
"""Where the studies keep their work, from the repository's root."""
FIGURES_FOLDER = Path("docs/figures")
"""Where the docs' figures are, from the repository's root."""
RATE_LABEL = "Sum rate (bit/s/Hz)"
"""The label of an axis that shows the sum rate."""


def evaluate_into(
    folder: str, contestants: Sequence[str] | Mapping[str, object], scenario: Scenario, drops: int, **options: Any
) -> agents.Results:
    """Run an evaluation on all cores. Work that its folder already holds is not repeated.

    Args:
        folder: The folder for the results, within `RESULTS_FOLDER`.
        contestants: The agents' names, or agents by label.
        scenario: The settings.
        drops: The number of unseen drops.
        options: Other keywords of `agents.evaluate`.
    """
    return agents.evaluate(contestants, scenario, drops=drops, out=RESULTS_FOLDER / folder, workers=None, **options)


def mean_seconds(results: agents.Results, agent: str) -> float:
    """An agent's mean time in an evaluation, as its table shows it, in seconds. NaN if it failed on every drop."""
    seconds = results.estimate(agent, "seconds").mean
    return math.nan if seconds is None else seconds


def signed_interval(differences: RealArray) -> str:
    """The mean of some paired differences with its 95% interval, as text such as "+0.31 ± 0.12"."""
    mean, margin = Estimate.of(differences.tolist())
    return f"{mean:+.2f} ± {margin:.2f}".replace("-", "−")


def publish(stem: Path) -> None:
    """Copy the PNG file of a figure into the docs. `stem` is the figure's path without a suffix."""
    shutil.copy(stem.with_suffix(".png"), FIGURES_FOLDER)
