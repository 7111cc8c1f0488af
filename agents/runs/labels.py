"""What a run is judged by, in words."""

from sim_env.physics.objectives import BY_NAME
from sim_env.scenario import Scenario


def metric_label(scenarios: list[Scenario]) -> str:
    """What agents are ranked by, with its unit."""
    if all(scenario.tracking for scenario in scenarios):
        return "Mean reward (bit/s/Hz)"
    labels = {"Weighted sum rate (bit/s/Hz)" if s.weights else BY_NAME[s.objective].label for s in scenarios}
    return labels.pop() if len(labels) == 1 else "Objective (rates in bit/s/Hz)"
