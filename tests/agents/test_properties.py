import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import agents
from agents.registry import AGENTS, RETIRED
from sim_env import InputError, Problem, Scenario
from sim_env.envs.episode import Episode
from sim_env.envs.observation import observation_space
from sim_env.objectives.shipped import SHIPPED
from sim_env.settings.checks import CHANNELS
from sim_env.settings.scenario import OBJECTIVES

pytestmark = pytest.mark.filterwarnings("ignore::sim_env.PhysicsWarning")
QUICK = {
    "algorithm-1": {"iterations": 3},
    "anneal": {"effort": 0.02},
    "codebook": {"size": 8},
    "exhaustive": {"limit": 64},
    "projected-gradient": {"iterations": 4},
    "successive-refinement": {"reallocations": 3},
    **{name: {"effort": 0.02} for name in ("message-passing", "unfolded")},
    **{name: {"steps": 6, "iterations": 2} for name in ("belief-greedy", "belief-ppo")},
    "gradient": {"starts": 1, "iterations": 8},
    **{name: {"steps": 10} for name in ("greedy", "ppo", "imitation")},
    **{name: {"iterations": 8} for name in ("wmmse-admm", "wmmse-admm-plain")},
}
TESTBED_AGENTS = ("calibrate", "hill-climbing", "oracle")  # whose `solve` is that of message-passing
CONTROLS = ("unfolded-schedule", "unfolded-untrained")  # whose code is that of unfolded
PLACES = st.sampled_from(["apart", "same spot", "one silent", "all silent"])
SYSTEMS = [
    {"precoder": "digital"},
    {"precoder": "digital", "antennas": 2},
    {"precoder": "digital", "antennas": 9, "knowledge": "instantaneous"},
    {"bandwidth": 0.3, "subcarriers": 3},
    {"bandwidth": 0.3, "subcarriers": 2, "precoder": "digital", "antennas": 3},
    {"precoder": "digital", "objective": "secrecy"},
]
MOST_TRIALS_IN_A_SWEEP = 300  # of successive-refinement, which scores each code of each atom
scenarios = st.builds(
    Scenario,
    users=st.integers(1, 16),
    layers=st.integers(1, 12),
    atoms=st.sampled_from([1, 4, (2, 3), 16]),
    bits=st.sampled_from([1, 2, 3, 8, None]),
    power_dbm=st.floats(-30, 60),
    channel=st.sampled_from(CHANNELS),
    objective=st.sampled_from(OBJECTIVES),
    phase_error_deg=st.sampled_from([0, 0, 10]),
    atom_pitch=st.sampled_from([0.5, 0.25]),
)


@settings(max_examples=60)
@given(scenarios, PLACES, st.integers(0, 99))
@example(Scenario(users=16, layers=12, atoms=16, power_dbm=60, atom_pitch=0.25), "same spot", 0)
@example(Scenario(users=1, layers=1, atoms=1, power_dbm=-30, objective="max-min"), "one silent", 0)
def test_every_agent_gives_a_valid_solution(scenario, users, seed):
    require_valid_solutions(scenario, users, seed)


@settings(max_examples=20)
@given(scenarios, st.sampled_from(list(SHIPPED)), PLACES, st.integers(0, 99))
def test_every_agent_gives_a_valid_solution_for_a_custom_objective(scenario, name, users, seed):
    require_valid_solutions(scenario.replace(objective=name, users=1 + scenario.users % 7), users, seed)


@settings(max_examples=12)
@given(scenarios, st.sampled_from(SYSTEMS), PLACES, st.integers(0, 99))
def test_every_agent_gives_a_valid_solution_on_other_systems(scenario, system, users, seed):
    users = "same spot" if "bandwidth" in system and "silent" in users else users  # a band needs positions
    require_valid_solutions(scenario.replace(users=1 + scenario.users % 8, **system), users, seed)


def require_valid_solutions(scenario, users, seed):
    problem = Problem.draw(scenario, seed)
    if users == "same spot":
        problem = Problem(scenario, positions=problem.positions[[0] * scenario.receivers])
    elif users != "apart":
        covariances = problem.covariances
        covariances[: 1 if users == "one silent" else None] = 0
        problem = Problem(scenario, covariances, fading=seed)
    assert Episode(problem, np.random.default_rng(seed)).observe() in observation_space(scenario)
    for name in sorted(AGENTS.keys() - {"sdr", *RETIRED.values(), *TESTBED_AGENTS, *CONTROLS}):
        agent = agents.make(name, seed, **QUICK.get(name, {}))
        can = agent.abilities
        is_extended = scenario.has_custom_objective or scenario.precoder or scenario.bandwidth
        refused = can.refuses_custom_objectives and is_extended
        if refused or (scenario.bits is None and can.refuses_continuous):
            with pytest.raises(InputError, match=r"bits=None|message-passing serves any|no precoder"):
                agent.solve(problem)
            continue
        if name == "exhaustive" and (scenario.total_atoms - scenario.layers) * scenario.bits > 6:
            with pytest.raises(InputError, match="its limit is 64"):
                agent.solve(problem)
            continue
        if name == "successive-refinement" and scenario.total_atoms * scenario.levels > MOST_TRIALS_IN_A_SWEEP:
            continue
        solution = agent.solve(problem)
        numbers = [solution.phases, solution.powers, solution.user_rates, solution.history]
        assert all(np.isfinite(array).all() for array in [*numbers, problem.ergodic_rates(solution, 16)]), name
        used = solution.powers.sum() if problem.objective.shared_budget else solution.powers.max()
        assert solution.powers.min() >= 0 and used <= scenario.power_watts * (1 + 1e-9), name
        if scenario.bits:
            assert solution.codes.dtype.kind == "i" and solution.codes.shape == scenario.shape, name
            assert solution.codes.min() >= 0 and solution.codes.max() < 2**scenario.bits, name
