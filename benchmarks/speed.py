"""Measure the speed and memory figures of docs/performance.md.

Run as: python -m benchmarks.speed [memory step solvers growth release_solver ...]
The names are those of `BENCHMARKS`. Without any it runs them all, which takes about 45 minutes.

A machine's speed drifts, so times are given as ratios to another time from the same run. BLAS is held to one thread.
"""

import concurrent.futures
import functools
import itertools
import multiprocessing
import os
import sys
import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

import agents
from agents.message_passing.fused.run import can_be_fused
from benchmarks.common import Settings, mean_seconds
from benchmarks.plain import PlainSystem, SumRateFormula
from benchmarks.releases import release_first_solve, release_front, release_solver, release_steps
from sim_env import PhysicsWarning, Problem, Scenario
from sim_env.envs.atom_env import ATOM_ENV_ID
from sim_env.numerics.compiler import Stopwatch
from sim_env.objectives.shipped import SHIPPED
from sim_env.physics.stack import Stack

# Whether a stack is passive does not matter to a timing. This is set on import, so that child processes have it too.
warnings.simplefilter("ignore", PhysicsWarning)

Task = Callable[[], object]
"""A piece of work to time. Its result is not used."""

CHANNELS = ("isotropic", "sector")
"""The channel models that are timed. The first is the paper's."""
HUGE: Settings = {"channel": "sector", "atoms": 10_000, "spread_deg": 0, "propagation": "angular-spectrum"}
"""The largest system that is timed. Without an angular spread, each user's covariance has rank 1."""
RANDOM_ACTIONS = 50
"""The number of actions that a stepping task draws beforehand, and then cycles through."""
SOLVED_DROPS = 8
"""The number of drops that one call of a solving task solves."""
MEMORY_LIMIT_BYTES = 2e9
"""The memory within which a large stack should be solved."""


# Tools for timing.


def best_seconds(*tasks: Task, calls: int = 1, rounds: int = 5) -> list[float]:
    """Time several tasks side by side. They take turns, so that a drift in the machine's speed affects all alike.

    Args:
        tasks: What to time. Each is called once beforehand, which compiles its kernels and fills its caches.
        calls: The number of calls in one turn.
        rounds: The number of turns that each task gets.

    Returns:
        For each task, the seconds per call in its fastest turn.
    """
    for task in tasks:
        task()
    seconds = [[timeit.timeit(task, number=calls) / calls for task in tasks] for _ in range(rounds)]
    return np.min(seconds, axis=0).tolist()


def stepping(env_id: str = "SIM-Downlink-v0", **settings: object) -> Task:
    """A task that takes one random step in `gym.make(env_id, **settings)`, its wrappers included."""
    keywords: Settings = settings
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = itertools.cycle([env.action_space.sample() for _ in range(RANDOM_ACTIONS)])
    return lambda: env.step(next(actions))


def solving(scenario: Scenario) -> Task:
    """A task that solves `SOLVED_DROPS` drops of a scenario by `message-passing`."""
    problems = [Problem.draw(scenario, seed) for seed in range(SOLVED_DROPS)]
    return lambda: [agents.make("message-passing", seed=0).solve(problem) for problem in problems]


def random_phases(problem: Problem, seed: int) -> np.ndarray:
    """The phases of a random configuration in radians, shape (L, N)."""
    return problem.atoms.phases(problem.random_configuration(np.random.default_rng(seed)))


# Env steps.


def step() -> None:
    """Time one env step, in units of one evaluation of the sum rate in plain NumPy."""
    for channel in CHANNELS:
        problem = Problem.draw(Scenario(channel=channel), 0)
        equal_powers = problem.objective.all_users_utility.powers
        unit, without_sensitivities, with_sensitivities = best_seconds(
            functools.partial(PlainSystem(problem).sum_rate, random_phases(problem, 0), equal_powers),
            stepping(channel=channel, sensitivity=False),
            stepping(channel=channel, sensitivity=True),
            calls=200,
            rounds=25,
        )
        print(
            f"step, {channel}: {without_sensitivities / unit:.2f} units without sensitivities, "
            f"{with_sensitivities / unit:.2f} with (the unit is {unit * 1e6:.0f} µs)"
        )


def impairments() -> None:
    """Time a step with phase errors, and a step of the atom env, in steps of the whole stack with ideal atoms."""
    for channel in CHANNELS:
        ideal, impaired, ideal_without, impaired_without, atom_step = best_seconds(
            stepping(channel=channel, sensitivity=True, phase_error_deg=0),
            stepping(channel=channel, sensitivity=True, phase_error_deg=5),
            stepping(channel=channel, sensitivity=False, phase_error_deg=0),
            stepping(channel=channel, sensitivity=False, phase_error_deg=5),
            stepping(ATOM_ENV_ID, channel=channel),
            calls=Scenario().total_atoms,  # one sweep of the atom env
            rounds=9,
        )
        print(
            f"phase errors, {channel}: {impaired / ideal:.2f} times a step, and "
            f"{impaired_without / ideal_without:.2f} without sensitivities. An atom step: {atom_step / ideal:.2f} times"
        )


def scaling() -> None:
    """Measure how a step's time grows with the atoms N and the layers L, for 8 users."""
    gap = 1.25  # between layers, in wavelengths, as in the default stack
    sizes = ((100, 8), (1024, 8), (100, 16), (100, 32))
    for channel, sensitivity in itertools.product(CHANNELS, (False, True)):
        tasks = [
            stepping(
                channel=channel, sensitivity=sensitivity, users=8, atoms=atoms, layers=layers, thickness=gap * layers
            )
            for atoms, layers in sizes
        ]
        small, large, deep, deeper = best_seconds(*tasks, calls=3)
        exponent = np.log(large / small) / np.log(1024 / 100)
        print(
            f"scaling, {channel}, sensitivity={sensitivity}: 100 to 1,024 atoms as N^{exponent:.2f}; "
            f"8 to 16 to 32 layers {deep / small:.2f} and {deeper / deep:.2f} times"
        )


def products() -> None:
    """Time the fast products with W against the dense one: a forward pass of 8 streams, and 256 rows sent back."""
    layers = 4
    streams = 8
    for side in (10, 16, 32, 48, 64):
        atoms = side**2
        stacks = [Stack((side, side), layers, streams, method=method) for method in ("dense", "hartley", "fft")]
        phasors = np.ones((layers, atoms), complex)
        rows = np.ones((256, atoms), np.complex64)
        forward = best_seconds(*(functools.partial(stack.forward, phasors) for stack in stacks), calls=3)
        backward = best_seconds(*(functools.partial(stack.propagate, rows) for stack in stacks))
        for index in range(1, len(stacks)):
            print(
                f"{stacks[index].method}, {atoms} atoms: {forward[0] / forward[index]:.1f} times as fast forward, "
                f"{backward[0] / backward[index]:.1f} backward"
            )


# Other objectives and systems.


def custom_objectives() -> None:
    """Time a step and a solve under each custom objective, over those of the built-in sum rate, with 3 users."""
    built_in = Scenario(channel="sector", users=3)
    for objective in (SumRateFormula, *SHIPPED):
        custom = built_in.replace(objective=objective)
        steps = best_seconds(stepping(scenario=built_in), stepping(scenario=custom), calls=50, rounds=9)
        solves = best_seconds(solving(built_in), solving(custom), rounds=2)
        name = getattr(objective, "__name__", objective)
        print(f"{name}: {steps[1] / steps[0]:.1f} built-in steps, {solves[1] / solves[0]:.1f} built-in solves")


def systems() -> None:
    """Time a step and a solve with a precoder, instantaneous CSI or a band, over those of the plain sector scenario."""
    cases: list[Settings] = [{}, {"precoder": "digital"}, {"knowledge": "instantaneous"}]
    cases += [{"bandwidth": 0.1, "subcarriers": count} for count in (2, 8, 32)]
    cases.append({"bandwidth": 0.1, "subcarriers": 8, "precoder": "digital"})
    scenarios = [Scenario(channel="sector", **case) for case in cases]
    steps = best_seconds(*(stepping(scenario=each) for each in scenarios), calls=50, rounds=9)
    steps_without = best_seconds(
        *(stepping(scenario=each, sensitivity=False) for each in scenarios), calls=50, rounds=9
    )
    solves = best_seconds(*(solving(each) for each in scenarios), rounds=2)
    for index in range(1, len(cases)):
        print(
            f"{cases[index]}: a step {steps[index] / steps[0]:.1f} times, "
            f"{steps_without[index] / steps_without[0]:.1f} without sensitivities, "
            f"and a solve {solves[index] / solves[0]:.1f} times"
        )


def calibration() -> None:
    """Time an episode of `calibrate` on the testbed, its env included, in solves of `message-passing`."""
    results = agents.evaluate(["calibrate", "message-passing"], "SIM-Downlink-Testbed-v0", drops=10, seed=1)
    ratio = mean_seconds(results, "calibrate") / mean_seconds(results, "message-passing")
    print(f"calibrate: an episode takes {ratio:.1f} solves")


# Solvers.


def anneal() -> None:
    """Time `anneal` and `wmmse-admm`, in solves of the expert in plain NumPy."""
    for channel, bits in (("isotropic", 2), ("sector", 2), ("sector", 3)):
        seconds = np.zeros(3)
        for seed in range(4):
            problem = Problem.draw(Scenario(channel=channel, bits=bits), seed)
            seconds += best_seconds(
                functools.partial(PlainSystem(problem).expert, random_phases(problem, seed)),
                functools.partial(agents.make("anneal", seed=0).solve, problem),
                functools.partial(agents.make("wmmse-admm", seed=0).solve, problem),
                rounds=1,
            )
        plain, annealing, expert = seconds
        print(
            f"{channel}, {bits} bits: anneal takes {annealing / plain:.2f} plain expert solves, "
            f"wmmse-admm {expert / plain:.2f}"
        )


def solvers() -> None:
    """Time `anneal` over message passing and over the belief policy, on sector with still and with moving users."""
    others = ("message-passing", "message-passing:effort=0.05", "belief-ppo")
    cases: list[tuple[Settings, int]] = [
        ({}, 16),
        ({"bits": 1}, 4),
        ({"bits": 3}, 4),
        ({"atoms": 100, "layers": 7}, 2),
        ({"atoms": 256, "users": 8}, 2),
    ]
    for settings, drops in cases:
        seconds = dict.fromkeys(("anneal", *others), 0.0)
        for seed in range(drops):
            for name in seconds:
                agent = agents.make(name, seed)
                problem = Problem.draw(Scenario(channel="sector", **settings), seed)  # anew, with nothing cached on it
                stopwatch = Stopwatch()
                with stopwatch.running():
                    agent.solve(problem)
                seconds[name] += stopwatch.seconds
        ratios = ", ".join(f"{name} {seconds['anneal'] / seconds[name]:.1f}" for name in others)
        print(f"anneal's time over that of others, {settings or 'default'}: {ratios}")

    trackers = ["anneal:mode=track", "message-passing:mode=track"]
    results = agents.evaluate(trackers, "SIM-Downlink-Mobile-v0", drops=3, seed=1)
    annealing, message_passing = (mean_seconds(results, name) for name in trackers)
    print(f"anneal's time over that of message-passing, tracking: {annealing / message_passing:.1f}")


def _timed(function: Callable[..., None], durations: list[float]) -> Callable[..., None]:
    """The same function, which also appends the seconds that each call takes to `durations`."""

    def timed(*arguments: object) -> None:
        began = time.perf_counter()
        function(*arguments)
        durations.append(time.perf_counter() - began)

    return timed


def growth() -> None:
    """Time a solve by `message-passing` for a growing number of atoms, and the share that the stack's passes take."""
    for side in (7, 16, 32, 64, 100):
        problem = Problem.draw(Scenario(**HUGE).replace(atoms=side**2), 0)
        agents.make("message-passing", seed=0, effort=0.01).solve(problem)  # compiles the kernels, and fills the caches
        pass_seconds: list[float] = []
        for method in ("forward_into", "backward_into"):
            setattr(problem.stack, method, _timed(getattr(problem.stack, method), pass_seconds))
        stopwatch = Stopwatch()
        with stopwatch.running():
            rate = agents.make("message-passing", seed=0).solve(problem).sum_rate
        share = f"the passes take {sum(pass_seconds) / stopwatch.seconds:.0%}"
        remark = "the passes are inside the fused loop" if can_be_fused(problem) else share
        print(f"growth, {side**2} atoms: {rate:.1f} bit/s/Hz in {stopwatch.seconds:.3g} s; {remark}")


def threads() -> None:
    """Time one large solve on all cores against one core."""
    problem = Problem.draw(Scenario(**HUGE).replace(atoms=1024), 0)
    solve = functools.partial(agents.make("message-passing", seed=0).solve, problem)
    cores = os.cpu_count()
    with threadpool_limits(1):
        [on_one] = best_seconds(solve, rounds=2)
    with threadpool_limits(cores):
        [on_all] = best_seconds(solve, rounds=2)
    print(f"threads: {cores} cores solve 1,024 atoms {on_one / on_all:.2f} times as fast as one")


def sdr() -> None:
    """Time `sdr` against `wmmse-admm-plain`, for the same outer iterations from the same start."""
    iterations = 3
    for channel in CHANNELS:
        problem = Problem.draw(Scenario(channel=channel), 0)
        admm_agent = agents.make("wmmse-admm-plain", seed=0, iterations=iterations)
        sdr_agent = agents.make("sdr", seed=0, iterations=iterations)
        agents.make("sdr", seed=0, iterations=1).solve(Problem.draw(Scenario(layers=1), 0))  # compiles the program

        began = time.perf_counter()
        sdr_rate = sdr_agent.solve(problem).sum_rate
        sdr_seconds = time.perf_counter() - began
        [admm_seconds] = best_seconds(functools.partial(admm_agent.solve, problem))
        admm_rate = admm_agent.solve(problem).sum_rate
        print(
            f"sdr, {channel}: {sdr_seconds / admm_seconds:,.0f} times the time of wmmse-admm-plain for "
            f"{iterations} iterations; rates {sdr_rate:.2f} and {admm_rate:.2f} bit/s/Hz"
        )


# Memory, training and evaluation.


def _step_and_solve(settings: Settings, agent: str) -> tuple[float, float]:
    """Take one env step and solve its drop. Return this process's peak memory in bytes, and the solve's seconds."""
    import resource  # which Windows lacks

    env = gym.make("SIM-Downlink-v0", **settings)
    env.reset(seed=0)
    env.step(env.action_space.sample())
    began = time.perf_counter()
    agents.make(agent, seed=0).solve(env.get_wrapper_attr("problem"))
    seconds = time.perf_counter() - began
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit, seconds


def memory() -> None:
    """Measure the peak memory of a fresh process that steps and solves a large stack."""
    large: Settings = {"channel": "sector", "atoms": 1024, "layers": 8, "users": 8}
    for settings, agent in ((large, "anneal"), (large, "message-passing"), (HUGE, "message-passing")):
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peak_bytes, seconds = pool.submit(_step_and_solve, settings, agent).result()
        print(
            f"memory, {settings['atoms']} atoms: {peak_bytes / MEMORY_LIMIT_BYTES:.2f} of "
            f"{MEMORY_LIMIT_BYTES / 1e9:g} GB; {agent} took {seconds:.0f} s"
        )


def training(our_steps: int = 16_384, stock_steps: int = 2048) -> None:
    """Measure the env steps a second of our PPO and of stock PPO, each with its own defaults, updates included.

    Args:
        our_steps: The number of steps over which ours is timed.
        stock_steps: The same for stock PPO.
    """
    # PyTorch is imported only here, so that it adds nothing to the memory of the other benchmarks.
    import torch
    from stable_baselines3 import PPO

    from agents.learning.plan import Plan
    from agents.learning.stages import build_learner

    torch.set_num_threads(1)
    scenario = Scenario()
    plan = Plan(agents.Training().resolved(scenario), [scenario], drops=None, teacher=None, rounds=0, device="cpu")
    learner = build_learner(plan, seed=0, learning_rate=1e-4, steps=our_steps)
    learner.learn(1)  # compiles the kernels
    stock = PPO("MultiInputPolicy", gym.make("SIM-Downlink-v0"), device="cpu")

    began = time.perf_counter()
    steps_made = learner.learn(our_steps)
    our_speed = steps_made / (time.perf_counter() - began)

    began = time.perf_counter()
    stock.learn(stock_steps)
    stock_speed = stock.num_timesteps / (time.perf_counter() - began)
    print(
        f"training: {our_speed / stock_speed:.0f} times stock PPO "
        f"({our_speed:.0f} and {stock_speed:.1f} steps a second)"
    )


def _sweep_seconds(drops: int, worker_count: int) -> float:
    """The time of an evaluation of `wmmse-admm` with 3, 4 and 5 layers, the start of its workers included."""
    grid = {"layers": (3, 4, 5)}
    began = time.perf_counter()
    agents.evaluate(["wmmse-admm"], "SIM-Downlink-Sector-v0", drops=drops, grid=grid, workers=worker_count)
    return time.perf_counter() - began


def _working_bytes(drops: int) -> int:
    """The peak memory of an evaluation of `random`, less what its results hold."""
    tracemalloc.start()
    results = agents.evaluate(["random"], "SIM-Downlink-Sector-v0", drops=drops)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    del results  # only now, so that they count as held
    return peak - held


def workers() -> None:
    """Time two workers against one on a sweep of over a minute, and measure the cost of ten times the drops."""
    _sweep_seconds(drops=2, worker_count=1)  # compiles the kernels
    few_drops = _sweep_seconds(drops=25, worker_count=1)
    one_worker = _sweep_seconds(drops=250, worker_count=1)
    two_workers = _sweep_seconds(drops=250, worker_count=2)
    print(
        f"workers: two give {one_worker / two_workers:.2f} times the throughput of one "
        f"({one_worker:.0f} s, and {two_workers:.0f} s with their start)"
    )
    print(f"drops: ten times as many take {one_worker / few_drops:.1f} times as long")

    bytes_for_few = _working_bytes(drops=30)
    bytes_for_many = _working_bytes(drops=300)
    print(f"drops: ten times as many need {bytes_for_many / bytes_for_few:.2f} times the memory beyond their results")


BENCHMARKS: dict[str, Callable[[], None]] = {
    "memory": memory,  # first, because on Linux a child process inherits the peak that its parent has reached
    "step": step,
    "impairments": impairments,
    "custom_objectives": custom_objectives,
    "systems": systems,
    "calibration": calibration,
    "anneal": anneal,
    "solvers": solvers,
    "growth": growth,
    "threads": threads,
    "release_solver": release_solver,
    "release_steps": release_steps,
    "release_first_solve": release_first_solve,
    "release_front": release_front,
    "sdr": sdr,
    "scaling": scaling,
    "products": products,
    "training": training,
    "workers": workers,
}
"""The benchmarks by name, in the order of a full run."""
ALIASES = {"flaws": "impairments", "formulas": "custom_objectives"}
"""Other names that the command line accepts."""


def main(names: list[str]) -> None:
    """Run the named benchmarks, or all of them if the list is empty."""
    with threadpool_limits(1):
        for name in names or BENCHMARKS:
            BENCHMARKS[ALIASES.get(name, name)]()
            sys.stdout.flush()


if __name__ == "__main__":
    main(sys.argv[1:])
