"""Which features of a scenario work together. Every pair of them does, except those in `REFUSED`.

A feature's name is the phrase by which messages and the table in docs/systems.md call it.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

from sim_env.errors import InputError

if TYPE_CHECKING:
    from sim_env.settings.scenario import Scenario

FEATURES: dict[str, Callable[["Scenario"], object]] = {
    "instantaneous CSI": lambda scenario: scenario.knowledge == "instantaneous",
    "a precoder": lambda scenario: scenario.precoder,
    "a band": lambda scenario: scenario.bandwidth,
    "the near field": lambda scenario: scenario.channel == "near-field",
    "an own channel model": lambda scenario: scenario.has_own_channel_model,
    "rician_factor": lambda scenario: scenario.rician_factor,
    "a fair objective": lambda scenario: not scenario.has_custom_objective and scenario.objective != "sum-rate",
    "a custom objective": lambda scenario: scenario.has_custom_objective,
    "measured atoms": lambda scenario: scenario.code_gains_db or scenario.code_phases_deg,
    "phase errors": lambda scenario: scenario.phase_error_deg,
    "moving users": lambda scenario: scenario.speed_mps,
    "a switching cost": lambda scenario: scenario.switch_cost,
    "csi=True": lambda scenario: scenario.csi,
    "an own stack": lambda scenario: scenario.stack,
    "reflections": lambda scenario: scenario.reflects,
    "tolerances": lambda scenario: scenario.has_tolerances,
    "position_tolerance": lambda scenario: scenario.position_tolerance,
    "direction_tolerance_deg": lambda scenario: scenario.direction_tolerance_deg,
    "reports": lambda scenario: scenario.has_reports,
}
"""The features that settings turn on, each with a function whose result is true for a scenario that has it."""
OWN_CHANNELS = "own channels"
"""The feature of channels that the user gives to a problem, an env or an evaluation, in place of the channel model."""
REFERENCES = "references"
"""The feature of an evaluation that also scores reference systems: antennas with a digital precoder, and no stack."""

REFUSED = {
    ("instantaneous CSI", "a band"): (
        "the model has no delays, and so does not say how a channel realisation changes over the band"
    ),
    ("an own channel model", "rician_factor"): (
        "a covariance does not say which part of the channel is fixed; give your class an option of its own for that"
    ),
    ("an own channel model", "direction_tolerance_deg"): "its covariances do not say how they change with elevation",
    ("a band", "csi=True"): "the observation has room for the channels of one frequency",
    ("a band", "an own stack"): "its W holds for one frequency only",
    ("a band", OWN_CHANNELS): "they hold for one frequency only, and a band needs the users' positions",
    ("moving users", OWN_CHANNELS): "moving users need positions, which own channels lack; set speed_mps=0",
    ("reflections", "phase errors"): "their mean gains have no closed form",
    ("tolerances", "a band"): "the errors are drawn for one frequency",
    ("tolerances", "moving users"): "the errors stay fixed, and the last step counts",
    ("tolerances", "a switching cost"): "the last step counts, and not the whole episode",
    ("tolerances", REFERENCES): "the tolerances are those of a stack",
    ("position_tolerance", "an own stack"): "its W does not say how it changes with the positions",
    ("direction_tolerance_deg", OWN_CHANNELS): "they have no directions to turn",
    ("direction_tolerance_deg", "instantaneous CSI"): "a known channel realisation leaves no direction uncertain",
    ("reports", "a band"): "they are for one frequency",
    ("reports", "moving users"): "the last step counts, on users who stand still",
    ("reports", "a switching cost"): "the last step counts, and not the whole episode",
    ("reports", "a precoder"): "mean powers do not show the phases that a precoder needs",
    ("reports", OWN_CHANNELS): "the observation describes the nominal system by positions, which own channels lack",
}
"""The pairs of features that do not work together, each with the cause that its message gives."""


def require_pairs(scenario: "Scenario", *other_features: str) -> None:
    """Refuse a scenario if two of its features do not work together.

    Args:
        scenario: The settings.
        *other_features: Features that the settings do not show: `OWN_CHANNELS` or `REFERENCES`.

    Raises:
        InputError: It names the first pair in `REFUSED` that is present, and the cause.
    """

    def is_present(feature: str) -> bool:
        if feature in other_features:
            return True
        return feature in FEATURES and bool(FEATURES[feature](scenario))

    for (first, second), cause in REFUSED.items():
        if is_present(first) and is_present(second):
            raise InputError(f"{first} and {second} do not work together: {cause}")
