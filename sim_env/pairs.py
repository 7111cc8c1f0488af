"""What works with what. Every pair of these features does, but for those in `REFUSED`."""

from collections.abc import Callable
from typing import Any

from sim_env.errors import InputError

FEATURES: dict[str, Callable[[Any], Any]] = {
    "instantaneous CSI": lambda s: s.knowledge == "instantaneous",
    "a precoder": lambda s: s.precoder,
    "a band": lambda s: s.bandwidth,
    "the near field": lambda s: s.channel == "near-field",
    "a fair objective": lambda s: not s.has_formula and s.objective != "sum-rate",
    "a formula": lambda s: s.has_formula,
    "flawed atoms": lambda s: s.flaws,
    "moving users": lambda s: s.speed_mps,
    "a switching cost": lambda s: s.switch_cost,
    "csi=True": lambda s: s.csi,
    "an own stack": lambda s: s.stack,
}
"""Whether a scenario has each. Own channels and references come with an env or an evaluation."""
OWN_CHANNELS, REFERENCES = "own channels", "references"

REFUSED = {
    ("instantaneous CSI", "a band"): "the model has no delays, and so does not say how a fade changes over the band",
    ("a precoder", "a band"): "each subcarrier would need a precoder of its own",
    ("a precoder", "a formula"): "the scorer finds the best precoder for the built-in objectives only",
    ("a band", "csi=True"): "the observation has room for the channels of one frequency",
    ("a band", "an own stack"): "its W holds for one frequency only",
    ("a band", OWN_CHANNELS): "they hold for one frequency only, and a band needs the users' positions",
    ("a band", REFERENCES): "they have a precoder, and each subcarrier would need its own",
    ("a formula", REFERENCES): "they have a precoder, which serves the built-in objectives only",
    ("moving users", OWN_CHANNELS): "moving users need positions, which own channels lack; set speed_mps=0",
    ("moving users", REFERENCES): "they are scored on one drop, and not over an episode",
    ("a switching cost", REFERENCES): "they have no codes to switch",
}


def require_pairs(scenario: Any, *more: str) -> None:
    """Refuse a scenario, with some `more` features, if two of them do not work together."""
    for pair, cause in REFUSED.items():
        if all(name in more or (name in FEATURES and FEATURES[name](scenario)) for name in pair):
            raise InputError(f"{pair[0]} and {pair[1]} do not work together: {cause}")
