"""The rules by which a configuration's powers can be chosen, other than the scorer's search for the best ones."""

from collections.abc import Callable

from sim_env.errors import InputError
from sim_env.numerics.arrays import RealArray
from sim_env.physics.forward import SystemPass
from sim_env.system.scorer import Scorer
from sim_env.transmitter.water_filling import water_filling

BEST_POWERS = "best"
"""The name of the default: the powers, or the precoder, that the scorer finds best for the objective."""


def equal_powers(scorer: Scorer, forward: SystemPass) -> RealArray:
    """The same power for every stream, as high as the budget allows. Watts, shape (K,)."""
    return scorer.objective.all_users_utility.powers.copy()


def water_filling_powers(scorer: Scorer, forward: SystemPass) -> RealArray:
    """Iterative water-filling on the gains of a forward pass, or on their mean over a band. Watts, shape (K,).

    It aims at the downlink's weighted sum rate, whatever the scorer's objective is.

    Raises:
        InputError: If each stream has a budget of its own, as in the uplink.
    """
    objective = scorer.objective
    if not objective.shared_budget:
        raise InputError(
            "water-filling shares one budget among the streams, and under this objective each has its own: "
            "take powers=best or powers=equal"
        )
    return water_filling(scorer.spectrum.mean_gains(forward), objective.weights, objective.budget, objective.noise)


POWER_RULES: dict[str, Callable[[Scorer, SystemPass], RealArray]] = {
    "equal": equal_powers,
    "water-filling": water_filling_powers,
}
"""By the names that `powers=` takes, besides `BEST_POWERS`."""
