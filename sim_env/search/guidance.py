"""What a search follows: how targets respond to each atom, and the groups that are worth serving."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from sim_env.objectives.link import FormulaLink
from sim_env.physics import sensitivity
from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, SmallMatrices
from sim_env.physics.rates import Target
from sim_env.physics.sensitivity import CHANGE_TOLERANCE, Wave
from sim_env.scorer import Scorer
from sim_env.search.formula_grouping import FormulaGuess
from sim_env.search.grouping import SHORTLIST, GroupGuess, PrecodedGuess

Value = TypeVar("Value")


def _once(function: Callable[[Scorer], Value]) -> Callable[[Scorer], Value]:
    """Keep the result on the problem."""
    key = f"_{function.__name__}"

    @functools.wraps(function)
    def kept(problem: Scorer) -> Value:
        known = problem.__dict__
        return known[key] if key in known else known.setdefault(key, function(problem))

    return kept


@_once
def fast_channels(problem: Scorer) -> Channels:
    """The channels in single precision, for the sensitivities."""
    return problem.channels.truncated(CHANGE_TOLERANCE, problem.stack.fast_dtype)


@_once
def group_guess(problem: Scorer) -> GroupGuess:
    """What the covariances show about which users suit each other."""
    stack, atoms, link = problem.stack, problem.atoms, getattr(problem.link, "narrow", problem.link)
    snr = link.budget / link.noise * atoms.errors.coherent_share(stack) * atoms.mean_gain**stack.layers
    hardware = snr, atoms.useful_levels, atoms.errors.coherence
    with SmallMatrices(stack.atoms):
        if isinstance(link, FormulaLink):
            return FormulaGuess(link, stack, fast_channels(problem), *hardware)
        kind = PrecodedGuess if problem.scenario.precoder else GroupGuess
        return kind(stack, fast_channels(problem), link.weights, *hardware)


@_once
def groups(problem: Scorer) -> list[IntArray]:
    """Groups of users that are worth serving together, the most promising first."""
    return group_guess(problem).groups(SHORTLIST) if problem.link.selects_users else [np.arange(problem.scenario.users)]


def code_changes(problem: Scorer, codes: IntArray, wave: Wave, targets: Sequence[Target]) -> RealArray:
    """Each target's change when one code rises by a shift, shape (targets, L, N, levels)."""
    if problem.tones:
        return _band_changes(problem, codes, wave, targets)
    stack, atoms = problem.stack, problem.atoms
    how = len(atoms.responses), atoms.steps(codes), atoms.errors.coherent_share(stack)
    return problem.link.code_changes(stack, fast_channels(problem), wave, targets, *how)


def _band_changes(problem: Scorer, codes: IntArray, wave: Any, targets: Sequence[Any]) -> RealArray:
    terms = [target.terms() for target in targets]
    flat, tones = list(itertools.chain(*terms)), zip(problem.tones, wave.tones, strict=True)
    mean: Any = sum(code_changes(tone, codes, each, flat) for tone, each in tones) / len(problem.tones)
    parts = np.split(mean, np.cumsum(list(map(len, terms)))[:-1])
    return np.array([target.change(wave.gains, part) for target, part in zip(targets, parts, strict=True)], np.float32)


def _band_gradient(problem: Scorer, wave: Any, targets: Sequence[Any]) -> ComplexArray:
    tangents, tones = [target.tangent(wave.gains) for target in targets], zip(problem.tones, wave.tones, strict=True)
    return np.mean([log_gradient(tone, each, tangents) for tone, each in tones], axis=0)


def log_gradient(problem: Scorer, wave: Wave, targets: Sequence[Target]) -> ComplexArray:
    """`φ ∂/∂φ` of the targets' sum for each atom's response φ. Phase errors count to first order."""
    if problem.tones:
        return _band_gradient(problem, wave, targets)
    system = problem.stack, problem.channels, wave, sensitivity.row_slopes(problem.channels, wave, targets)
    return problem.atoms.errors.log_gradient(*system, sensitivity.log_gradient(*system))


class Guidance(Scorer):
    """Keeps these helpers answering as a problem's own, as they do for programs written against release 0.2."""

    fast_channels, group_guess, groups = property(fast_channels), property(group_guess), property(groups)
    code_changes, log_gradient = code_changes, log_gradient
