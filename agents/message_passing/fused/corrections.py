"""Steps 4 and 6 of the iteration, with their coefficients corrected by two small networks. `unfolded` uses them.

`iteration.py` defines the symbols. One network serves every row, and the other every atom. They read logarithms,
ratios and squashed values, so one set of weights fits many sizes. If their output weights are zero, and the timetable
is untrained, both steps are the plain ones.

The functions are written in lanes (`sim_env/numerics/lanes.py`), and so treat 16 rows or atoms at a time. The offsets
and factors on the networks' inputs bring those to about ±1 in a run for a group. Stored weights were trained on exactly
these values.
"""

from typing import NamedTuple

from agents.message_passing.timetable import Entry
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.compiler import kernel
from sim_env.numerics.lanes import (
    ComplexLanes,
    Lanes,
    alignment,
    maximum,
    network,
    rough_log,
    softsign,
    squared_size,
)

ROW_INPUTS = 8
"""The inputs of the row network."""
ROW_OUTPUTS = 3
"""Its outputs."""
ATOM_INPUTS = 10
"""The inputs of the atom network."""
ATOM_OUTPUTS = 6
"""Its outputs."""
_TINY = 1e-12
"""Added to a divisor that may be zero."""


class Networks(NamedTuple):
    """The weights of both networks, as contiguous float32 in the form that `lanes.network` takes."""

    row_hidden: RealArray
    """Shape (`ROW_INPUTS` + 1, units)."""
    row_output: RealArray
    """Shape (units, `ROW_OUTPUTS`)."""
    atom_hidden: RealArray
    """Shape (`ATOM_INPUTS` + 1, units)."""
    atom_output: RealArray
    """Shape (units, `ATOM_OUTPUTS`)."""


@kernel(inline=True)
def _factor(output: Lanes) -> Lanes:
    """A positive factor from a network's output: `(1 + x/8)^8`, which is close to exp(x) and much cheaper."""
    factor = maximum(1 + 0.125 * output, 0.05)
    factor = factor * factor
    factor = factor * factor
    return factor * factor


@kernel(inline=True)
def row_corrections(
    networks: Networks,
    entry: Entry,
    mean_variance: Lanes,
    response: ComplexLanes,
    dual: ComplexLanes,
    on_response: Lanes,
    on_dual: Lanes,
    signal: Lanes,
    interference: Lanes,
) -> tuple[Lanes, Lanes, Lanes]:
    """For step 4: how one stream is treated at a row.

    Args:
        networks: The weights.
        entry: This iteration's entry of the timetable.
        mean_variance: The mean of v over the run's atoms.
        response: The stream's amplitude y at the row.
        dual: Its dual s.
        on_response: The plain step's factor on y, `d C`. It is 0 where the stream is no interference.
        on_dual: The plain step's factor on s, `1 - d + d η V C`.
        signal: The signal power of the row's user.
        interference: That user's interference power.

    Returns:
        The corrected factors on y and on s, and a factor on the row's signal weight.
    """
    energy = squared_size(response)
    received = signal + interference + _TINY
    inputs = (
        2 * on_dual - 1,
        0.5 * rough_log(energy * on_response + 0.01),
        0.5 * rough_log(squared_size(dual) / (on_response + _TINY) + 0.01),
        0.25 * rough_log(interference / received + 1e-6) + 1.5,
        0.5 * rough_log(interference * on_response + 0.01),
        0.2 * rough_log(energy / received + 1e-6) + 1,
        2 * entry.progress - 1,
        2 * mean_variance - 1,
    )
    step, memory, signal_weight = network(networks.row_hidden, networks.row_output, inputs, ROW_OUTPUTS)
    return on_response * _factor(step), on_dual + 0.5 * memory, _factor(signal_weight)


@kernel(inline=True)
def corrected_fields(
    networks: Networks,
    entry: Entry,
    mean_variance: Lanes,
    depth: Lanes,
    message: ComplexLanes,
    curvature: Lanes,
    mean: ComplexLanes,
    variance: Lanes,
    field: ComplexLanes,
    gain_field: Lanes,
    drift: ComplexLanes,
) -> tuple[ComplexLanes, Lanes, ComplexLanes]:
    """Step 6 for an atom.

    The plain step is `H ← H + λ Δ`, with `Δ = message + η q m + (ρ - 1) H`. The network corrects λ and the factor on
    each term of Δ. The field also gets μ times the *drift*, which is a running mean of Δ.

    Args:
        networks: The weights.
        entry: This iteration's entry of the timetable.
        mean_variance: The mean of v over the run's atoms.
        depth: The place of the atom's layer, from -1 for the first to 1 for the last.
        message: The atom's message, with its prior b.
        curvature, mean, variance, field, gain_field: q, m, v, H and P.
        drift: The drift.

    Returns:
        The new H, P and drift.
    """
    inputs = (
        0.5 * rough_log(curvature + 1e-4),
        depth,
        2 * variance - 1,
        0.25 * rough_log(squared_size(field) + 0.01),
        2 * softsign(alignment(message, mean)),
        0.25 * rough_log(squared_size(message) + 1e-3),
        2 * softsign(2 * alignment(drift, mean)),
        2 * softsign(2 * alignment(drift, message)),
        2 * entry.progress - 1,
        2 * mean_variance - 1,
    )
    outputs = network(networks.atom_hidden, networks.atom_output, inputs, ATOM_OUTPUTS)
    echo = (entry.atom_onsager + 0.5 * outputs[0]) * curvature
    on_message = 1 + 0.5 * outputs[1]
    on_field = entry.reinforcement - 1 + 0.25 * outputs[2]
    on_mean = echo + 0.5 * outputs[3]
    field_step = entry.field_step * _factor(0.5 * outputs[4])
    momentum = entry.momentum + 0.5 * outputs[5]

    change = on_message * message + on_mean * mean + on_field * field
    new_field = field + field_step * change + momentum * drift
    new_gain_field = gain_field + field_step * (echo + on_field * gain_field)
    new_drift = entry.momentum_decay * drift + (1 - entry.momentum_decay) * change
    return new_field, new_gain_field, new_drift
