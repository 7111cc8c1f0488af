"""The three experiments of Jiao et al. (arXiv:2601.14803), and each of the paper's claims beside what they measure.

| the paper | what it shows                            | our files           |
|-----------|------------------------------------------|---------------------|
| Fig. 2    | the sum rate against the outer iteration | convergence.png/csv |
| Fig. 3    | the run time against the layers          | runtime.png/csv     |
| Fig. 4    | the sum rate against the layers          | layers.png/csv      |

Two sweeps give them: `rates` for Figs. 2 and 4, and `timing` for Fig. 3. Each runs at both of `PITCHES`.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from agents import registry
from agents.evaluation.aliases import FieldValue, JsonDict, Option
from agents.evaluation.figures import TITLE_FONT_SIZE, plot_estimates
from agents.evaluation.results import Estimate, Results
from agents.evaluation.runner import evaluate
from agents.runs.drawing import legend, saved_figure, series_style
from agents.wmmse_admm.expert import CONTINUATION
from sim_env.settings.scenario import Scenario
from sim_env.support.storage import write_csv

PITCHES = (0.25, 0.5)
"""The distances between neighbouring atoms, in wavelengths."""
BITS = (1, 2, 3, None)
"""The phase resolutions. None stands for continuous phases."""
LAYERS = tuple(range(1, 8))
"""The numbers of layers L."""
RATE_ATOMS = 100
"""The atoms N in each layer, for the rates. The paper states no N. With this one, pitch 0.25 comes near its rates."""
PLAIN = "wmmse-admm-plain"
"""The agent that runs the paper's Algorithm 1 with its misprints corrected, and with no other change."""
EXPERT = registry.EXPERT
"""The agent that runs that algorithm twice, with and without a continuation in the SNR, and keeps the better."""
SDR = "sdr"
"""The agent that the paper compares its run time with: semidefinite relaxation."""

_MIN_PASSIVE_PITCH = 0.5
"""Below this pitch, in wavelengths, the atoms overlap and the model of the stack creates energy."""
_CONVERGED_SHARE = 0.99
"""A curve counts as converged once it has reached this share of its final rate."""

_CLAIMED_ITERATIONS = 10
"""The paper's claim for Fig. 2: the rate converges within this many iterations."""
_CLAIMED_ONE_BIT_SHARE = 0.85
"""Its claim for Fig. 2: 1 bit keeps this share of the rate with continuous phases."""
_CLAIMED_TWO_BIT_LOSS = 0.04
"""Its claim for Fig. 4: 2 bits lose about this share of the rate with 3 bits."""
_TWO_BIT_LOSS_TOLERANCE = 0.02
"""That claim holds if the measured share differs by at most this."""
_CLAIMED_RATE = 43
"""Its claim for Fig. 4: the sum rate at L = 7 is about this, in bit/s/Hz."""
_RATE_TOLERANCE = 0.05
"""That claim holds if the measured rate differs by at most this share."""
_MAX_FLAT_GROWTH = 1.5
"""Its claim for Fig. 3, that the run time does not depend on L, holds if the time grows by less than this factor."""
_SPEED_UP_AT_ONE_LAYER = 10
"""Its claim for Fig. 3: at L = 1 the algorithm is this many times as fast as SDR."""
_SPEED_UP_AT_MOST_LAYERS = 50
"""The factor over SDR that the paper's abstract claims. It names no L, so this is tested at the largest."""


class Size(NamedTuple):
    """How much work the experiments do."""

    drops: int
    """The drops at each point of the sweep of rates."""
    timing_drops: int
    """The drops at each point of the sweep of run times."""
    timing_iterations: int
    """The outer iterations of each timed solve."""
    timing_layers: tuple[int, ...]
    """The numbers of layers that are timed."""


QUICK = Size(drops=8, timing_drops=1, timing_iterations=1, timing_layers=(1, 2, 4, 7))
"""Enough for a first look."""
FULL = Size(drops=100, timing_drops=3, timing_iterations=3, timing_layers=LAYERS)
"""Enough for narrow intervals."""


class _Finding(NamedTuple):
    """What the experiments say of one of the paper's claims."""

    claim: str
    """The claim, in a few words."""
    measured: str
    """What was measured, as text."""
    holds: bool
    """Whether that bears the claim out."""


def reproduce(out: Path, size: Size, with_sdr: bool, **options: Option) -> str:
    """Run the experiments, draw the three figures with their CSV files, and write claims.csv.

    Args:
        out: The folder for all files. Work that it already holds is not repeated.
        size: How much work to do: `QUICK` or `FULL`.
        with_sdr: Whether to time SDR too, which is slow.
        **options: Keywords of `evaluate`, such as `workers`.

    Returns:
        A line of text for each pitch and claim, which says whether the claim holds and what was measured.
    """
    timed_names = [PLAIN, SDR] if with_sdr else [PLAIN]
    timed_agents = {name: registry.make(name, iterations=size.timing_iterations) for name in timed_names}

    rates = evaluate(
        [EXPERT, PLAIN],
        Scenario(atoms=RATE_ATOMS),
        drops=size.drops,
        grid={"layers": LAYERS, "bits": BITS, "atom_pitch": PITCHES},
        out=out / "rates",
        **options,
    )
    _rate_figure(rates, out / "convergence", x_column="iteration")
    _rate_figure(rates, out / "layers", x_column="layers")

    timing = evaluate(
        timed_agents,
        Scenario(),
        drops=size.timing_drops,
        grid={"layers": size.timing_layers, "atom_pitch": PITCHES},
        out=out / "timing",
        **options,
    )
    _runtime_figure(timing, out / "runtime")

    csv_lines = []
    text_lines = []
    for pitch in PITCHES:
        for finding in [*_rate_findings(rates, pitch), *_timing_findings(timing, pitch)]:
            verdict = "holds" if finding.holds else "fails"
            csv_lines.append({"atom_pitch": pitch, **finding._asdict()})
            text_lines.append(f"pitch {pitch:<5} {finding.claim:<35} {verdict:<6} {finding.measured}")
    write_csv(out / "claims.csv", csv_lines)
    return "\n".join(text_lines)


# Reading the two sweeps.


def _point(results: Results, **fields: FieldValue) -> int:
    """The index of the point at which the swept fields have these values."""
    return next(point for point in range(len(results.scenarios)) if results.fields(point) == fields)


def _rate(rates: Results, agent: str, pitch: float, bits: int | None, layers: int) -> Estimate:
    """An agent's mean sum rate at one point, in bit/s/Hz."""
    return rates.estimate(agent, point=_point(rates, layers=layers, bits=bits, atom_pitch=pitch))


def _rate_by_iteration(rates: Results, agent: str, pitch: float, bits: int | None) -> list[Estimate]:
    """The best sum rate so far in bit/s/Hz, at the start and after each outer iteration, with the most layers.

    For the expert these are the iterations of its continuation. Any that follow those are left out.
    """
    point = _point(rates, layers=LAYERS[-1], bits=bits, atom_pitch=pitch)
    histories = np.array(list(rates.values(agent, "history", point).values()))  # shape (drops, iterations + 1)
    return [Estimate.of(over_drops) for over_drops in histories.T[: len(CONTINUATION) + 1]]


def _iteration_seconds(timing: Results, agent: str, pitch: float, layers: int) -> Estimate:
    """An agent's mean time for one outer iteration, in seconds."""
    iterations = timing.settings["agents"][agent]["options"]["iterations"]
    seconds_by_drop = timing.values(agent, "seconds", _point(timing, layers=layers, atom_pitch=pitch))
    return Estimate.of([seconds / iterations for seconds in seconds_by_drop.values()])


# The figures.


def _bits_name(bits: int | None) -> str:
    """A phase resolution in words."""
    if bits is None:
        return "continuous"
    return "1 bit" if bits == 1 else f"{bits} bits"


def _rate_figure(rates: Results, stem: Path, x_column: str) -> None:
    """Draw Fig. 2 or Fig. 4, with a panel for each agent and pitch, and a line for each phase resolution.

    Args:
        rates: The sweep of rates.
        stem: The path of the figure and of its CSV file, without a suffix.
        x_column: What the sum rate is plotted against: "iteration" for Fig. 2, or "layers" for Fig. 4.
    """
    agents = (EXPERT, PLAIN)
    x_label = "Layers" if x_column == "layers" else "Outer iteration"
    csv_lines: list[JsonDict] = []
    with saved_figure(stem, (8.6, 6.0)) as figure:
        panels = figure.subplots(len(agents), len(PITCHES), sharex=True, sharey="col")
        for (row, column), axes in np.ndenumerate(panels):
            agent = agents[row]
            pitch = PITCHES[column]
            for index, bits in enumerate(BITS):
                label = _bits_name(bits)
                if x_column == "layers":
                    curve = {layers: _rate(rates, agent, pitch, bits, layers) for layers in LAYERS}
                    plot_estimates(axes, list(curve), list(curve.values()), label, index, is_agent=False)
                else:
                    curve = dict(enumerate(_rate_by_iteration(rates, agent, pitch, bits)))
                    means = [estimate.mean for estimate in curve.values()]
                    axes.plot(means, label=label, markevery=(index, len(BITS)), **series_style(index))
                series = {"agent": agent, "atom_pitch": pitch, "bits": label}
                for x, estimate in curve.items():
                    csv_lines.append({**series, x_column: x, "sum_rate": estimate.mean, "margin": estimate.margin})
            title = f"{agent}, pitch {pitch}"
            if pitch < _MIN_PASSIVE_PITCH:
                title += ", not passive"
            axes.set_title(title, fontsize=TITLE_FONT_SIZE)
            is_bottom_row = row == len(agents) - 1
            axes.set(ylabel="Sum rate (bit/s/Hz)", xlabel=x_label if is_bottom_row else "")
        legend(figure, panels[0, 0])
    write_csv(stem.with_suffix(".csv"), csv_lines)


def _runtime_figure(timing: Results, stem: Path) -> None:
    """Draw Fig. 3 and write its CSV file under `stem`, with a panel for each pitch and a line for each agent."""
    timed_layers = timing.grid["layers"]
    csv_lines = []
    with saved_figure(stem, (8.6, 3.4)) as figure:
        panels = figure.subplots(1, len(PITCHES), sharey=True)
        for axes, pitch in zip(panels, PITCHES, strict=True):
            for index, agent in enumerate(timing.agents):
                times = [_iteration_seconds(timing, agent, pitch, layers) for layers in timed_layers]
                mean_seconds = np.array([time.mean for time in times], float)
                axes.plot(timed_layers, mean_seconds, label=agent, **series_style(index, agent))
                for layers, time in zip(timed_layers, times, strict=True):
                    rate = timing.estimate(agent, point=_point(timing, layers=layers, atom_pitch=pitch))
                    place = {"agent": agent, "atom_pitch": pitch, "layers": layers}
                    csv_lines.append({**place, "seconds": time.mean, "margin": time.margin, "sum_rate": rate.mean})
            axes.set(yscale="log", xlabel="Layers", ylabel="Time per outer iteration (s)")
            axes.set_title(f"Pitch {pitch}", fontsize=TITLE_FONT_SIZE)
        legend(figure, panels[0])
    write_csv(stem.with_suffix(".csv"), csv_lines)


# The claims.


def _iterations_to_converge(rates: Results, pitch: float, bits: int | None) -> int:
    """The outer iterations after which the expert's mean rate first reaches `_CONVERGED_SHARE` of its final one."""
    means = np.array([estimate.mean for estimate in _rate_by_iteration(rates, EXPERT, pitch, bits)], float)
    return int(np.argmax(means >= _CONVERGED_SHARE * means[-1]))


def _rate_findings(rates: Results, pitch: float) -> list[_Finding]:
    """Test the claims of Figs. 2 and 4 at one pitch. They are tested on the expert, with the most layers by default."""

    def mean_rate(bits: int | None, layers: int = LAYERS[-1], agent: str = EXPERT) -> float:
        return _rate(rates, agent, pitch, bits, layers).mean or np.nan

    iterations = max(_iterations_to_converge(rates, pitch, bits) for bits in BITS)
    continuous_rate = mean_rate(bits=None)
    one_bit_share = mean_rate(bits=1) / continuous_rate
    two_bit_loss = 1 - mean_rate(bits=2) / mean_rate(bits=3)
    rate_by_layers = [mean_rate(bits=3, layers=layers) for layers in LAYERS]
    return [
        _Finding(
            f"Converges within {_CLAIMED_ITERATIONS} iterations",
            f"{_CONVERGED_SHARE:.0%} after {iterations}",
            iterations <= _CLAIMED_ITERATIONS,
        ),
        _Finding(
            f"1 bit keeps {_CLAIMED_ONE_BIT_SHARE:.0%} of continuous",
            f"{one_bit_share:.1%}",
            one_bit_share >= _CLAIMED_ONE_BIT_SHARE,
        ),
        _Finding(
            f"2 bits about {_CLAIMED_TWO_BIT_LOSS:.0%} below 3 bits",
            f"{two_bit_loss:.1%}",
            abs(two_bit_loss - _CLAIMED_TWO_BIT_LOSS) <= _TWO_BIT_LOSS_TOLERANCE,
        ),
        _Finding(
            f"About {_CLAIMED_RATE} bit/s/Hz at L = 7",
            f"{mean_rate(bits=3):.1f}, plain {mean_rate(bits=3, agent=PLAIN):.1f}",  # the paper claims it for 3 bits
            abs(mean_rate(bits=3) / _CLAIMED_RATE - 1) <= _RATE_TOLERANCE,
        ),
        _Finding(
            "Rate rises with layers",
            f"{rate_by_layers[0]:.1f} to {rate_by_layers[-1]:.1f}",
            bool((np.diff(rate_by_layers) > 0).all()),
        ),
    ]


def _timing_findings(timing: Results, pitch: float) -> list[_Finding]:
    """Test the claims of Fig. 3 at one pitch, on the `PLAIN` agent. Those on SDR are left out unless it was timed."""

    def mean_seconds(agent: str, layers: int) -> float:
        return _iteration_seconds(timing, agent, pitch, layers).mean or np.nan

    growth = mean_seconds(PLAIN, LAYERS[-1]) / mean_seconds(PLAIN, 1)
    findings = [_Finding("Run time flat in L", f"{growth:.1f} times from L = 1 to 7", growth < _MAX_FLAT_GROWTH)]
    if SDR in timing.agents:
        for layers, claimed in [(1, _SPEED_UP_AT_ONE_LAYER), (LAYERS[-1], _SPEED_UP_AT_MOST_LAYERS)]:
            speed_up = mean_seconds(SDR, layers) / mean_seconds(PLAIN, layers)
            claim = f"{claimed} times faster than SDR at L = {layers}"
            findings.append(_Finding(claim, f"{speed_up:,.0f} times", speed_up >= claimed))
    return findings
