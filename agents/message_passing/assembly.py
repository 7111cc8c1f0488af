"""The one place that chooses the diagonal variant's pieces for a problem. All other code talks to the pieces."""

from agents.message_passing.band import BandWeighting, SubcarrierBlock
from agents.message_passing.closed_form import ClosedFormWeighting
from agents.message_passing.custom_objective import CustomObjectiveWeighting, users_and_listeners
from agents.message_passing.one_subcarrier import OneSubcarrier
from agents.message_passing.pieces import FixedFeed, Pieces
from agents.message_passing.precoded import PrecodedFeed
from agents.message_passing.precoded_band import PrecodedBandFeed
from sim_env.numerics.arrays import IntArray
from sim_env.rates.utilities import Utility
from sim_env.system.problem import Problem

PAPERS_PIECES = Pieces(FixedFeed, ClosedFormWeighting, OneSubcarrier)
"""The pieces of the paper's system, which are those that `fused` has in compiled form."""


def pieces_for(problem: Problem) -> Pieces:
    """The pieces that suit a problem's transmitter, objective and spectrum."""
    has_fixed_feed = problem.transmitter.has_fixed_feed
    receivers = None if problem.objective.is_compiled else users_and_listeners
    if len(problem.subcarriers) > 1:
        return Pieces(FixedFeed if has_fixed_feed else PrecodedBandFeed, BandWeighting, SubcarrierBlock, receivers)
    weighting = ClosedFormWeighting if problem.objective.is_compiled else CustomObjectiveWeighting
    return Pieces(FixedFeed if has_fixed_feed else PrecodedFeed, weighting, OneSubcarrier, receivers)


def utility_for_group(problem: Problem, group: IntArray) -> Utility:
    """The utility that a run from random beliefs follows, to serve a group at equal powers.

    Args:
        problem: The drop.
        group: The indices of the users to serve.
    """
    return pieces_for(problem).weighting.utility_for_group(problem, group)
