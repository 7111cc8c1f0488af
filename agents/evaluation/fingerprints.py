"""The fingerprint of any value: a short text that is the same in each run.

A results folder keeps one for each attribute of a user's agent, and so can refuse an agent with other arguments or
weights. A fingerprint covers data only. Changes of code are found by replaying a drop, in `repeatability.py`.
"""

import logging
import numbers
import types

import gymnasium as gym

from agents.calibration.agents import Oracle
from agents.evaluation import randomness
from agents.evaluation.aliases import Part
from agents.evaluation.snapshots import is_resource, is_sb3
from agents.runs.differences import WITH_FUNCTIONS
from sim_env.physics.stack import Stack
from sim_env.settings.scenario import Scenario
from sim_env.support.digests import contents_of, digest_of
from sim_env.system.scorer import Scorer

_MAX_LITERAL_LENGTH = 40
"""A number or a string whose `repr` has at most this many characters is its own fingerprint."""


def fingerprint(value: object, owner: object = None) -> str:
    """A short value as it is written, and a digest of the data in any other.

    Args:
        value: An attribute of an agent.
        owner: The agent, so that references back to it are left out.

    Returns:
        The text. If it cannot be compared with that of release 0.3, it ends in `WITH_FUNCTIONS`.
    """
    if isinstance(value, numbers.Number | str | None) and len(repr(value)) <= _MAX_LITERAL_LENGTH:
        return repr(value)
    parts_found = []

    def noting_part(part: Part) -> list[Part] | None:
        parts_found.append(part)
        return _data_in(part)

    digest = digest_of(value, noting_part, owner)
    has_other_digest_in_release_0_3 = any(isinstance(part, types.FunctionType | Stack | Oracle) for part in parts_found)
    return digest + WITH_FUNCTIONS if has_other_digest_in_release_0_3 else digest


def _data_in(part: Part) -> list[Part] | None:
    """The data that stand for an object in a digest, or None for an object that is left out.

    Envs, loggers and open files are left out, since they differ from run to run. So does the state of a random
    generator without a seed. A model of SB3 counts by its weights. A problem and a stack count by what they stand for,
    and not by their attributes, which may change from one release to the next.
    """
    if isinstance(part, gym.Env | logging.Logger) or is_resource(part):
        return None
    if randomness.is_generator(part):
        return [] if randomness.lacks_seed(part) else [randomness.next_draw(part)]
    if is_sb3(part):
        return [part.policy.state_dict()]
    if isinstance(part, Scorer):
        return [part.scenario, part.channels.factor, part.channels.scale, part.stack]
    if isinstance(part, Scenario) and part.positions is None:  # releases up to 0.3 lack that setting
        return [{name: value for name, value in vars(part).items() if name != "positions"}]
    if isinstance(part, Stack):
        return [part.feed, part.coupling]
    if isinstance(part, type) and isinstance(vars(part).get("recorded_as"), str):
        return [vars(part)["recorded_as"]]
    return contents_of(part)
