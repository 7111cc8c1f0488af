"""The studies behind those figures and tables of the docs that do not come from the benchmark's shipped results.

Run as: python -m benchmarks.studies NAME ...
The names are those of `STUDIES`, and without any it runs them all. A study keeps its work in a folder under results/,
and resumes if it is run again. It prints its table, and copies its figure into docs/figures.
"""

import shutil
import sys
import warnings
from collections.abc import Callable

import gymnasium as gym
import numpy as np

import agents
from agents.evaluation.drops import evaluation_problem
from agents.evaluation.figures import plot_estimates, rate_against_effort
from agents.evaluation.results import Estimate
from agents.runs.drawing import legend, saved_figure
from benchmarks.common import FIGURES_FOLDER, RATE_LABEL, RESULTS_FOLDER, Settings, evaluate_into, mean_seconds, publish
from benchmarks.plain import SumRateFormula
from sim_env import PhysicsWarning, Problem, Scenario, load_scenario
from sim_env.objectives.shipped import SHIPPED
from sim_env.search import guidance
from sim_env.settings.scenario import COUPLED_AMPLITUDE_DB

SECTOR = Scenario(channel="sector")
"""The scenario that most studies start from."""

EFFORTS = {
    "unfolded": ("effort", (0.05, 0.12, 0.35, 1, 4, 16)),
    "unfolded-schedule": ("effort", (0.05, 0.12, 0.35, 1, 4)),
    "unfolded-untrained": ("effort", (0.05, 0.12, 0.35, 1, 4)),
    "message-passing": ("effort", (0.02, 0.05, 0.12, 0.35, 1, 4)),
    "anneal": ("effort", (0.03, 0.1, 0.3, 1, 3)),
    "belief-ppo": ("iterations", (1, 6, 24)),
    "belief-greedy": ("iterations", (1, 6, 24)),
    "gradient": ("starts", (1, 4)),
    "ppo": ("steps", (8, 32, 128)),
    "greedy": ("steps", (8, 32, 128)),
    "imitation": ("steps", (8, 32, 128)),
    "wmmse-admm": ("iterations", (8, 30)),
    "wmmse-admm-plain": ("iterations", (8, 30)),
    "random": ("seed", (0,)),
}
"""For `efforts`: each agent's option that trades time for rate, and its values. `random` has none, and one point."""

SMALL_STACK = {"atoms": 25, "layers": 3}
"""A stack with 75 atoms in all, where the default one has 196."""
HARD_CASES: dict[str, Settings] = {
    "one layer": {"layers": 1},
    "a 1×40 surface": {"atoms": (1, 40)},
    "0 dBm": {"power_dbm": 0},
    "proportional-fair, small": {"objective": "proportional-fair", **SMALL_STACK},
    "max-min, small": {"objective": "max-min", **SMALL_STACK},
}
"""For `rivals`: the systems in which nulls cannot be deep, so that message passing has the least to gain."""

SYSTEMS = {
    "perfect CSI": (Scenario(knowledge="instantaneous"), 100),
    "estimated CSI": (Scenario(knowledge="instantaneous", estimation_error=0.01), 100),
    "precoder": (SECTOR.replace(precoder="digital"), 100),
    "band": (SECTOR.replace(bandwidth=0.1, subcarriers=8), 30),
}
"""For `systems`: each scenario with its number of drops, as in the benchmark's systems suite."""

_TINY = Scenario(users=3, atoms=9, layers=2, bits=1)
TINY_SYSTEMS = {
    "the paper's channel": _TINY,
    "sector": _TINY.replace(channel="sector"),
    "sector, 2 bits": _TINY.replace(channel="sector", atoms=(1, 5), bits=2),
    "perfect CSI": _TINY.replace(knowledge="instantaneous"),
}
"""For `optimum`: systems with 2^16 configurations that differ by more than each layer's common phase."""
TINY_DROPS = 30
"""The number of drops of each."""
MEASURED_AGAINST_THE_OPTIMUM = (
    "message-passing",
    "unfolded",
    "anneal",
    "belief-ppo",
    "belief-greedy",
    "gradient",
    "greedy",
    "ppo",
    "imitation",
    "wmmse-admm",
    "wmmse-admm-plain",
    "codebook",
    "successive-refinement",
    "projected-gradient",
    "random",
)
"""The agents whose distance from the optimum is measured."""
SAME_RATE = 1e-4
"""An agent has reached the optimum if it is within this many bit/s/Hz of it."""

NEAR_FIELD = Scenario(
    channel="near-field",
    users=2,
    atoms=256,
    layers=3,
    half_sector_deg=0.1,
    spread_deg=0,
    height_m=0,
    min_distance_m=0.05,
    max_distance_m=0.3,
    path_gain_db=-61.4,
    power_dbm=10,
)
"""For `near_field`: two users in one direction, with the path gain of free space at 28 GHz."""
NEAR_FIELD_DROPS = 10
"""The number of its drops."""
NEAR_FIELD_SEED = 1
"""The seed of its drops."""

BUDGETS = ((4, 1), (8, 1), (16, 1), (32, 1), (32, 2), (32, 6), (32, 16))
"""For `budgets`: the steps of an episode, and the iterations of message passing in each step."""

PHASE_ERRORS_DEG = (2.0, 5.0, 10.0)
"""For `phase_errors`: the values of `phase_error_deg`."""
AWARE_AGENTS = ("message-passing", "belief-ppo", "anneal", "gradient", "greedy", "ppo")
"""The agents whose search can take phase errors into account."""

STOCK_STEPS = 30_000
"""For `stock`: the env steps for which each algorithm is trained."""


def paired(results: agents.Results, agent: str, other: str) -> str:
    """A line that compares two agents: both means, their paired difference with its 95% interval, and both times."""
    agent_mean = results.estimate(agent).mean
    other_mean = results.estimate(other).mean
    gain, margin = results.difference(agent, other)
    agent_ms = 1e3 * mean_seconds(results, agent)
    other_ms = 1e3 * mean_seconds(results, other)
    return (
        f"{agent} {agent_mean:.2f}, {other} {other_mean:.2f}: {gain:+.2f} ± {margin:.2f}, "
        f"in {agent_ms:.3g} and {other_ms:.3g} ms"
    )


def joined(first: agents.Results, second: agents.Results) -> agents.Results:
    """Two evaluations on the same drops as one, so that their agents can be paired. Their labels must differ."""
    all_agents = first.settings["agents"] | second.settings["agents"]
    settings = first.settings | {"agents": all_agents}
    return agents.Results(settings, command=None, versions={}, rows=first.rows + second.rows)


def over_the_grid(results: agents.Results, agent: str) -> list[Estimate]:
    """An agent's mean result at each point of an evaluation's grid."""
    return [results.estimate(agent, point=point) for point in range(len(results.scenarios))]


def efforts() -> None:
    """Draw each agent's sum rate against its time, over a range of efforts."""
    labels = {name: [f"{name}:{option}={value}" for value in values] for name, (option, values) in EFFORTS.items()}
    contestants = [label for series in labels.values() for label in series]
    results = evaluate_into("efforts", contestants, SECTOR, drops=30)

    stem = RESULTS_FOLDER / "efforts/efforts"
    rate_against_effort(results, labels, stem)
    publish(stem)
    print(results)


def rivals() -> None:
    """Compare `message-passing` with `anneal` on the systems where it is weakest."""
    for index, (name, settings) in enumerate(HARD_CASES.items()):
        results = evaluate_into(f"rivals/{index}", ["message-passing", "anneal"], SECTOR.replace(**settings), drops=60)
        print(f"{name}:", paired(results, "message-passing", "anneal"))


def objectives() -> None:
    """Print a table of `message-passing` and its lead over three other agents, with a row for each objective.

    The rows are the shipped custom objectives, the sum rate as a custom objective, and the built-in sum rate.
    """
    best = "message-passing"
    others = ["gradient", "greedy", "wmmse-admm"]
    grid = {"objective": [*SHIPPED, SumRateFormula, "sum-rate"]}
    results = evaluate_into("objectives", [best, *others], SECTOR.replace(users=3), drops=50, grid=grid)
    for point, scenario in enumerate(results.scenarios):
        estimates = [results.estimate(best, point=point)]
        estimates += [results.difference(best, other, point=point) for other in others]
        cells = " | ".join(f"{mean:.2f} ± {margin:.2f}" for mean, margin in estimates)
        print(f"| `{scenario.objective}` | {cells} |")


def systems() -> None:
    """Run the slow solvers and the plain arrays on the drops of the benchmark's systems suite.

    It also prints what a precoder adds, and what a search over the band adds to one at the carrier alone.
    """
    best = "message-passing"
    by_system = {}
    for name, (scenario, drops) in SYSTEMS.items():
        contestants = [best, "anneal", "gradient"]
        results = evaluate_into(f"systems/{name}", contestants, scenario, drops, references=True)
        print(name, results, paired(results, best, "anneal"), sep="\n")
        by_system[name] = results

    plain = evaluate_into("systems/usual", {"plain": best}, SECTOR, drops=100)
    precoded = by_system["precoder"]
    print("precoder:", paired(joined(precoded, plain), best, "plain"), paired(precoded, best, "bare array"))

    band = by_system["band"]
    band_settings = {"bandwidth": band.base.bandwidth, "subcarriers": band.base.subcarriers}
    plain_over_the_band = agents.rescore(plain, settings=band_settings)
    print("band:", paired(joined(band, plain_over_the_band), best, "plain"))


def precoded_band() -> None:
    """Print what a precoder on each subcarrier adds over a 10% band, with both times, and the plain arrays' rates."""
    best = "message-passing"
    scenario, drops = SYSTEMS["band"]
    plain = evaluate_into("precoded-band/without", {"without": best}, scenario, drops)
    precoded = evaluate_into("precoded-band/with", [best], scenario.replace(precoder="digital"), drops, references=True)
    print(precoded, paired(joined(precoded, plain), best, "without"), paired(precoded, best, "bare array"), sep="\n")


def optimum() -> None:
    """Print each agent's distance from the result of `exhaustive` on tiny systems, and how often it reaches that."""
    cells: dict[str, list[str]] = {agent: [] for agent in ["exhaustive", *MEASURED_AGAINST_THE_OPTIMUM]}
    for name, scenario in TINY_SYSTEMS.items():
        results = evaluate_into(f"optimum/{name}", list(cells), scenario, TINY_DROPS)
        optima = results.values("exhaustive", "sum_rate")
        cells["exhaustive"].append("{:.2f} ± {:.2f}".format(*results.estimate("exhaustive")))
        for agent in MEASURED_AGAINST_THE_OPTIMUM:
            distances = [optima[drop] - rate for drop, rate in results.values(agent, "sum_rate").items()]
            mean, margin = Estimate.of([max(0.0, distance) for distance in distances])
            assert min(distances) > -SAME_RATE, f"{agent} beats exhaustive search on {name}"
            cells[agent].append(f"{mean:.2f} ± {margin:.2f} ({sum(distance < SAME_RATE for distance in distances)})")
    print("| agent |", " | ".join(TINY_SYSTEMS), "|")
    for agent, row in cells.items():
        print(f"| `{agent}` |", " | ".join(row), "|")


def an2023() -> None:
    """Draw the sum rate against the layers in the system of An et al., for their method and for ours."""
    contestants = ["projected-gradient:powers=own", "message-passing"]
    scenario = load_scenario("examples/an2023.toml")
    print(evaluate_into("an2023", contestants, scenario, drops=50, grid={"layers": range(1, 8)}))
    shutil.copy(RESULTS_FOLDER / "an2023" / "sweep.png", FIGURES_FOLDER / "an2023.png")


def near_field() -> None:
    """Run the near-field example: its rate, the share of the sent power that is received, and each stream's focus."""
    agent = "message-passing"
    results = evaluate_into("near", [agent], NEAR_FIELD, NEAR_FIELD_DROPS, seed=NEAR_FIELD_SEED)
    shares = []
    for drop in range(NEAR_FIELD_DROPS):
        problem = evaluation_problem(NEAR_FIELD, NEAR_FIELD_SEED, drop)
        score = problem.evaluate(results.solution(agent, drop).configuration)
        received_watts = (score.forward.gains @ score.powers).sum()
        shares.append(received_watts / score.powers.sum())
    publish(RESULTS_FOLDER / "near/focus")  # the evaluation's report has drawn it
    print(results)
    print(f"The users receive {min(shares):.2%} to {max(shares):.2%} of the power that is sent.")


def arrays() -> None:
    """Draw the sum rate against the number of atoms, for stacks of 1, 2 and 4 bits and for plain antenna arrays."""
    agent = "message-passing"
    atoms = [25, 49, 100, 196]
    hardware = SECTOR.replace(propagation="angular-spectrum")
    cases: dict[str, Settings] = {
        "stack, 1 bit": {"bits": 1},
        "stack, 2 bits": {},
        "stack, 4 bits": {"bits": 4},
        "2 bits and a precoder": {"precoder": "digital"},
    }
    stem = RESULTS_FOLDER / "arrays/arrays"
    with saved_figure(stem, (7.4, 3.9)) as figure:
        axes = figure.subplots()
        for index, (label, settings) in enumerate(cases.items()):
            results = evaluate_into(
                f"arrays/{index}",
                [agent],
                hardware.replace(**settings),
                drops=30,
                grid={"atoms": atoms},
                references=True,
                reference="bare array",
            )
            plot_estimates(axes, atoms, over_the_grid(results, agent), label, index, is_agent=False)
            print(label, results, sep="\n")

        plain_arrays = results.agents[1:]  # they have no stack, so those of the last case stand for all
        for index, label in enumerate(plain_arrays, start=len(cases)):
            plot_estimates(axes, atoms, over_the_grid(results, label), label, index)
        axes.set(xlabel="Atoms in each of 4 layers", ylabel=RATE_LABEL, xticks=atoms)
        legend(figure, axes)
    publish(stem)


def budgets() -> None:
    """Draw the sum rate against an episode's iterations, for `belief-ppo` and for its control `belief-greedy`."""
    labels = {
        name: [f"{name}:steps={steps}:iterations={iterations}" for steps, iterations in BUDGETS]
        for name in ("belief-ppo", "belief-greedy")
    }
    contestants = [label for series in labels.values() for label in series]
    results = evaluate_into("budgets", contestants, SECTOR, drops=100)

    total_iterations = [steps * iterations for steps, iterations in BUDGETS]
    stem = RESULTS_FOLDER / "budgets/budgets"
    with saved_figure(stem, (7.0, 3.6)) as figure:
        axes = figure.subplots()
        for index, (name, series) in enumerate(labels.items()):
            rates = [results.estimate(label) for label in series]
            plot_estimates(axes, total_iterations, rates, name, index)
        axes.set(xscale="log", xlabel="Iterations of message passing in an episode", ylabel=RATE_LABEL)
        legend(figure, axes)
    publish(stem)
    for policy, control in zip(labels["belief-ppo"], labels["belief-greedy"], strict=True):
        print(paired(results, policy, control))


def phase_errors() -> None:
    """Draw the sum rate against the phase error, for codes found for ideal atoms ("blind") and for those errors."""
    drops = 16
    grid = {"phase_error_deg": PHASE_ERRORS_DEG}
    ideal = evaluate_into("phase-errors/ideal", [*AWARE_AGENTS, "wmmse-admm"], SECTOR, drops)
    blind = agents.rescore(ideal, grid=grid)
    aware = evaluate_into("phase-errors/aware", AWARE_AGENTS, SECTOR, drops, grid=grid)

    errors_deg = [0, *PHASE_ERRORS_DEG]
    stem = RESULTS_FOLDER / "phase-errors/phase-errors"
    with saved_figure(stem, (8.6, 3.8)) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, results, title in zip(panels, (blind, aware), ("Blind", "Aware"), strict=True):
            for index, agent in enumerate(results.agents):
                rates = [ideal.estimate(agent), *over_the_grid(results, agent)]
                plot_estimates(axes, errors_deg, rates, agent, index)
            axes.set(xlabel="Phase error (degrees)", title=title, xticks=errors_deg)
        panels[0].set_ylabel(RATE_LABEL)
        legend(figure, panels[0])
    publish(stem)


def held_diffuse() -> None:
    """Measure the error that the sensitivities make by holding the power that phase errors scatter constant.

    At the codes that `message-passing` finds, each atom's code is raised by one in turn. The exact change of the sum
    rate is compared with the sensitivity. It prints the mean and the largest error, and the mean sensitivity's size.
    """
    for error_deg in (5.0, 10.0):
        problem = Problem.draw(SECTOR.replace(phase_error_deg=error_deg), 0)
        codes = agents.make("message-passing", seed=0).solve(problem).configuration
        score = problem.evaluate(codes)
        utility = problem.objective.utility_at(score)
        [sensitivities] = guidance.code_changes(problem, codes, score.forward, [utility])  # (L, N, codes)
        levels = sensitivities.shape[2]
        predicted_changes = sensitivities[:, :, 1]

        errors = []
        for (layer, atom), predicted_change in np.ndenumerate(predicted_changes):
            changed = codes.copy()
            changed[layer, atom] = (codes[layer, atom] + 1) % levels
            exact_change = problem.evaluate(changed, score.powers).objective - score.objective
            errors.append(abs(exact_change - predicted_change))
        mean_size = abs(predicted_changes).mean()
        print(f"{error_deg:g}°: mean {np.mean(errors):.3f}, most {max(errors):.3f}, of {mean_size:.2f}")


def impairments() -> None:
    """Compare `message-passing` on impaired hardware with the codes that it and the expert find for ideal hardware."""
    drops = 100
    ideal = evaluate_into("impairments/ideal", ["message-passing", "wmmse-admm"], SECTOR, drops)
    cases: list[Settings] = [
        {"phase_error_deg": 5},
        {"phase_error_deg": 10},
        {"code_gains_db": COUPLED_AMPLITUDE_DB},
    ]
    for index, settings in enumerate(cases):
        blind = agents.rescore(ideal, settings=settings)
        aware = evaluate_into(f"impairments/{index}", {"aware": "message-passing"}, SECTOR.replace(**settings), drops)
        both = joined(blind, aware)
        print(settings)
        for other in ideal.agents:
            print(f"  {paired(both, 'aware', other)}")


def stock() -> None:
    """Train Stable-Baselines3's stock DQN and PPO on the atom env, and compare with the same networks untrained."""
    # PyTorch is slow to import, and no other study needs it.
    import stable_baselines3 as sb3
    import torch

    torch.set_num_threads(1)
    for channel in ("isotropic", "sector"):
        contestants: dict[str, object] = {"wmmse-admm": "wmmse-admm"}
        for algorithm in (sb3.DQN, sb3.PPO):
            name = algorithm.__name__
            for label, steps in ((f"{name}, untrained", 0), (name, STOCK_STEPS)):
                env = gym.make("SIM-Downlink-Atom-v0", channel=channel)
                model = algorithm("MlpPolicy", env, gamma=0.5, seed=0)
                if steps:
                    rollout = getattr(model, "n_steps", 1)  # PPO would round the steps up to whole rollouts
                    model.learn(steps // rollout * rollout)
                contestants[label] = model
        print(evaluate_into(f"stock/{channel}", contestants, Scenario(channel=channel), drops=100, overwrite=True))


STUDIES: dict[str, Callable[[], None]] = {
    "efforts": efforts,
    "rivals": rivals,
    "objectives": objectives,
    "systems": systems,
    "precoded-band": precoded_band,
    "optimum": optimum,
    "an2023": an2023,
    "near-field": near_field,
    "arrays": arrays,
    "budgets": budgets,
    "phase-errors": phase_errors,
    "held-diffuse": held_diffuse,
    "impairments": impairments,
    "stock": stock,
}
"""The studies by name, in the order of a full run."""


def main(names: list[str]) -> None:
    """Run the named studies, or all of them if the list is empty. An underscore may stand for a hyphen."""
    warnings.simplefilter("ignore", PhysicsWarning)  # the evaluations' reports show these warnings
    for name in names or STUDIES:
        STUDIES[name.replace("_", "-")]()
        sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
