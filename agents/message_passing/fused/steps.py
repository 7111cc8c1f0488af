"""The fused loop, `advance`, and its steps. `iteration.py` explains and numbers them, and `arrays.py` has the arrays.

Where `networks` is None, the compiler leaves out all that concerns them.
"""

import math

from agents.message_passing.distributions import LEAST_VARIANCE, LOWEST_LOGIT, MAX_FIELD, SQUARINGS, TINY
from agents.message_passing.fused.arrays import AtomState, RowState, System, Waves
from agents.message_passing.fused.corrections import Networks, corrected_fields, row_corrections
from agents.message_passing.fused.passes import BACKWARDS, FORWARDS, WHOLE_VECTOR, product, send
from agents.message_passing.iteration import SETTLED_VARIANCE
from agents.message_passing.timetable import Entry, Timetable
from sim_env.numerics.arrays import RealArray
from sim_env.numerics.compiler import kernel
from sim_env.numerics.lanes import (
    LANES,
    ComplexLanes,
    Lanes,
    complex_lanes,
    conjugate,
    load,
    load_complex,
    maximum,
    repeated,
    squared_size,
    store,
    total,
)


@kernel(inline=True)
def _normalise(system: System, atoms: AtomState) -> None:
    """Step 1: scale each layer's means to a root mean square of `1 / ‖W‖`."""
    layers, slots = atoms.variance.shape
    for layer in range(layers):
        energies = repeated(0.0)
        for start in range(0, slots, LANES):
            energies += squared_size(load_complex(atoms.mean, (layer, start)))
        scale = 1 / (system.gap_norm * math.sqrt((total(energies) + LEAST_VARIANCE) / system.atoms))
        atoms.layer_scales[layer] = scale
        for start in range(0, slots, LANES):
            store(atoms.phasors, (layer, start), scale * load_complex(atoms.mean, (layer, start)))


@kernel(inline=True)
def _receive(system: System, waves: Waves, rows: RowState) -> None:
    """The end of step 2: each stream's amplitude at each row, and each user's signal and interference."""
    streams, padded_rows = system.own_rows.shape
    for stream in range(streams):
        leaving = waves.arriving[stream, -1]
        for start in range(0, padded_rows, LANES):
            store(rows.responses, (stream, start), product(leaving, WHOLE_VECTOR, system.to_rows, start))
    for user in range(streams):
        signal = interference = repeated(0.0)
        for start in range(0, padded_rows, LANES):
            is_own = load(system.own_rows, (user, start))
            for stream in range(streams):
                energies = is_own * squared_size(load_complex(rows.responses, (stream, start)))
                if stream == user:
                    signal += energies
                else:
                    interference += energies
        rows.signals[user] = total(signal) + TINY
        rows.interference[user] = total(interference)


@kernel(inline=True)
def _refresh(system: System, atoms: AtomState, waves: Waves, rows: RowState, entry: Entry) -> None:
    """Step 3: `V = Σ v |a|² |z|²`, `C = 1 / (V + τ)` and `q = Σ C |a|² |z|²`, for one row after the other."""
    streams, layers, slots = waves.incident.shape
    for layer in range(layers):
        gain = atoms.layer_scales[layer] * atoms.layer_scales[layer]
        for start in range(0, slots, LANES):
            store(atoms.curvature, (layer, start), repeated(0.0))
            for stream in range(streams):
                energies = squared_size(load_complex(waves.arriving, (stream, layer, start)))
                store(waves.incident, (stream, layer, start), gain * energies)

    for row in range(len(system.row_owner)):
        user = system.row_owner[row]
        rows.signal_weights[user] = entry.signal_weight * rows.user_weights[user]
        if streams == 1:  # there is no interference
            return
        tolerated = entry.interference_share * rows.interference[user] + rows.noise[user]
        tau = tolerated / (entry.precision * rows.user_weights[user])
        for start in range(0, slots, LANES):
            store(waves.path, (0, layers - 1, start), load_complex(system.from_rows, (row, start)))
        send(system.gaps, atoms.phasors, BACKWARDS, waves.path)

        for stream in range(streams):
            if stream == user:
                continue
            terms = repeated(0.0)
            for layer in range(layers):
                for start in range(0, slots, LANES):
                    path_gains = squared_size(load_complex(waves.path, (0, layer, start)))
                    coupling = path_gains * load(waves.incident, (stream, layer, start))
                    terms += coupling * load(atoms.variance, (layer, start))
            V = total(terms)
            C = 1 / (V + tau)
            rows.on_response[stream, row] = entry.damping * C
            rows.on_dual[stream, row] = 1 - entry.damping + entry.damping * entry.onsager * V * C
            for layer in range(layers):
                for start in range(0, slots, LANES):
                    path_gains = squared_size(load_complex(waves.path, (0, layer, start)))
                    coupling = path_gains * load(waves.incident, (stream, layer, start))
                    store(atoms.curvature, (layer, start), load(atoms.curvature, (layer, start)) + C * coupling)


@kernel(inline=True)
def _update_duals(
    system: System, rows: RowState, entry: Entry, networks: Networks | None, mean_variance: float
) -> None:
    """Step 4. Each row then sends `(α c y / signal - s)*` back, for each stream's amplitude y."""
    streams, padded_rows = system.own_rows.shape
    for start in range(0, padded_rows, LANES):
        if networks is not None:
            signal = interference = repeated(0.0)
            for user in range(streams):
                signal += rows.signals[user] * load(system.own_rows, (user, start))
                interference += rows.interference[user] * load(system.own_rows, (user, start))
        for stream in range(streams):
            y = load_complex(rows.responses, (stream, start))
            s = load_complex(rows.duals, (stream, start))
            on_response = load(rows.on_response, (stream, start))
            on_dual = load(rows.on_dual, (stream, start))
            signal_weight = rows.signal_weights[stream] / rows.signals[stream] * load(system.own_rows, (stream, start))
            if networks is not None:
                on_response, on_dual, factor = row_corrections(
                    networks, entry, mean_variance, y, s, on_response, on_dual, signal, interference
                )
                signal_weight = factor * signal_weight
            s = on_response * y + on_dual * s
            store(rows.duals, (stream, start), s)
            store(rows.sent_back, (stream, start), conjugate(signal_weight * y - s))


@kernel(inline=True)
def _send_back(system: System, rows: RowState, waves: Waves) -> None:
    """The start of step 5: the waves that reach the back of the last layer."""
    streams, layers, slots = waves.incident.shape
    for stream in range(streams):
        sent_back = rows.sent_back[stream]
        for start in range(0, slots, LANES):
            wave = product(sent_back, WHOLE_VECTOR, system.from_rows, start)
            store(waves.returning, (stream, layers - 1, start), wave)


@kernel(inline=True)
def _update_fields(
    atoms: AtomState, waves: Waves, entry: Entry, networks: Networks | None, mean_variance: float
) -> None:
    """Step 6. H and P are both shrunk if H passes `MAX_FIELD`."""
    streams, layers, slots = waves.incident.shape
    for layer in range(layers):
        for start in range(0, slots, LANES):
            place = layer, start
            sums = complex_lanes(repeated(0.0), repeated(0.0))
            for stream in range(streams):
                in_stream = stream, layer, start
                sums += load_complex(waves.arriving, in_stream) * load_complex(waves.returning, in_stream)
            message = atoms.layer_scales[layer] * conjugate(sums) + entry.anchor * load_complex(atoms.start, place)
            q = load(atoms.curvature, place)
            m = load_complex(atoms.mean, place)
            H = load_complex(atoms.field, place)
            P = load(atoms.gain_field, place)
            if networks is None:
                H += entry.field_step * (message + entry.onsager * q * m + (entry.reinforcement - 1) * H)
                P += entry.field_step * (entry.onsager * q + (entry.reinforcement - 1) * P)
            else:
                depth = (2 * layer + 1 - layers) / (layers - 1) if layers > 1 else 0.0
                v = load(atoms.variance, place)
                drift = load_complex(atoms.drift, place)
                H, P, drift = corrected_fields(networks, entry, mean_variance, depth, message, q, m, v, H, P, drift)
                store(atoms.drift, place, drift)
            shrink = MAX_FIELD / maximum(abs(H.real) + abs(H.imag), MAX_FIELD)
            store(atoms.field, place, shrink * H)
            store(atoms.gain_field, place, shrink * P)


@kernel(inline=True)
def _logit(twice_field: ComplexLanes, gain_field: Lanes, codes: RealArray, code: int) -> Lanes:
    """`2 Re(H φ*) - P (|φ|² - 1)` for one code."""
    return twice_field.real * codes[0, code] + twice_field.imag * codes[1, code] - gain_field * codes[3, code]


@kernel(inline=True)
def _update_beliefs(system: System, atoms: AtomState, sharpness: float) -> float:
    """Step 7: m and v from the fields, as `distributions.py` finds them. The result is the mean of v."""
    layers, slots = atoms.variance.shape
    codes = system.codes
    variances = repeated(0.0)
    for layer in range(layers):
        for start in range(0, slots, LANES):
            twice_field = 2 * sharpness * load_complex(atoms.field, (layer, start))
            gain_field = sharpness * load(atoms.gain_field, (layer, start))
            highest = repeated(-math.inf)
            for code in range(codes.shape[1]):
                highest = maximum(_logit(twice_field, gain_field, codes, code), highest)

            weights = real = imag = gains = repeated(0.0)
            for code in range(codes.shape[1]):
                relative = maximum(_logit(twice_field, gain_field, codes, code) - highest, LOWEST_LOGIT)
                weight = 1 + 0.5**SQUARINGS * relative
                for _ in range(SQUARINGS):
                    weight *= weight
                weights += weight
                real += weight * codes[0, code]
                imag += weight * codes[1, code]
                gains += weight * codes[2, code]

            occupied = load(system.occupied, (start,))
            scale = occupied / weights
            mean = scale * complex_lanes(real, imag)
            variance = occupied * maximum(scale * gains - squared_size(mean), LEAST_VARIANCE)
            store(atoms.mean, (layer, start), mean)
            store(atoms.variance, (layer, start), variance)
            variances += variance
    return total(variances) / (layers * system.atoms)


@kernel(allocates=False, threaded=True)
def advance(
    system: System,
    atoms: AtomState,
    rows: RowState,
    waves: Waves,
    timetable: Timetable,
    networks: Networks | None,
    mean_variance: float,
) -> float:
    """Make one iteration for each entry of a timetable, or fewer if the beliefs settle.

    Args:
        system: The stack and the served users.
        atoms, rows, waves: The run, which is changed in place. The streams must have been fed to the first layer.
        timetable: The entries. The first of a run must refresh.
        networks: The networks that correct steps 4 and 6, or None for the plain steps.
        mean_variance: The mean of v so far.

    Returns:
        The mean of v afterwards.
    """
    for entry in timetable:
        if entry.may_stop and mean_variance < SETTLED_VARIANCE:
            break
        _normalise(system, atoms)
        send(system.gaps, atoms.phasors, FORWARDS, waves.arriving)
        _receive(system, waves, rows)
        if entry.refreshes:
            _refresh(system, atoms, waves, rows, entry)
        _update_duals(system, rows, entry, networks, mean_variance)
        _send_back(system, rows, waves)
        send(system.gaps, atoms.phasors, BACKWARDS, waves.returning)
        _update_fields(atoms, waves, entry, networks, mean_variance)
        mean_variance = _update_beliefs(system, atoms, entry.sharpness)
    return mean_variance
