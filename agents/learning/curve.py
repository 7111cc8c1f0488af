"""The figure of a training run's learning curve."""

from collections.abc import Sequence
from pathlib import Path

from agents.learning.plan import CurveRow
from agents.runs.drawing import legend, saved_figure, series_style
from agents.runs.labels import metric_label
from sim_env.settings.scenario import Scenario


def save_learning_curve(curve: Sequence[CurveRow], scenario: Scenario, stem: Path, step_name: str) -> None:
    """Draw the validation result after each stage, with one series each for the start, imitation and reinforcement.

    Args:
        curve: One row for each stage.
        scenario: The scenario of the training, which names the vertical axis.
        stem: The path of the PNG and the PDF file, without a suffix.
        step_name: What the horizontal axis counts.
    """
    with saved_figure(stem) as figure:
        axes = figure.subplots()
        stage_names = dict.fromkeys(row["stage"] for row in curve)
        for index, name in enumerate(stage_names):
            rows = [row for row in curve if row["stage"] == name]
            samples = [row["labels"] + row["steps"] for row in rows]
            results = [row["validation"] for row in rows]
            axes.plot(samples, results, label=name, **series_style(index))
        axes.set(xlabel=step_name, ylabel=metric_label([scenario]))
        legend(figure, axes)
