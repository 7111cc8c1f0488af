"""The compiled steps of one iteration, in single precision. `beliefs.py` has the method and the symbols."""

import math

import numpy as np

from sim_env.physics.numerics import ComplexArray, IntArray, RealArray, kernel

MAX_FIELD = 1e6
"""Reinforcement lets a field grow without end. By this size it has settled on one code, even at 8 bits."""
LEAST_VARIANCE = 1e-6
TINY = 1e-30
_SQUARINGS = 8  # exp(x) is taken as (1 + x/256)^256, which the compiler can vectorise
_HOPELESS = -25.0  # a lower logit counts as this, which keeps denormal numbers out


def real_form(matrix: ComplexArray) -> RealArray:
    """The real matrix that does to rows of alternating real and imaginary parts what `matrix` does to complex rows."""
    pairs = np.stack([matrix, 1j * matrix], axis=1).astype(np.complex64, order="C")
    return pairs.view(np.float32).reshape(2 * len(matrix), -1)


@kernel
def cascade(between: RealArray, phasors: ComplexArray, backwards: bool, waves: ComplexArray) -> None:
    """`waves[l+1] = (waves[l] × phasors[l]) @ between` for each layer, or the same from the last layer down.

    Args:
        between: In `real_form`, since BLAS multiplies small real matrices faster than complex ones.
        waves: Shape (L + 1, rows, N). The last is scratch space, and ends as the wave that leaves the end layer.
    """
    layers, atoms = phasors.shape
    parts = waves.view(np.float32)
    for index in range(layers):
        layer = layers - 1 - index if backwards else index
        for row in range(waves.shape[1]):
            for atom in range(atoms):
                waves[layers, row, atom] = waves[layer, row, atom] * phasors[layer, atom]
        if index < layers - 1:
            np.dot(parts[layers], between, parts[layer - 1 if backwards else layer + 1])


@kernel
def measure(responses: ComplexArray, owner: IntArray, leaks: ComplexArray, powers: RealArray) -> None:
    """Split the responses (S, rows) into the leaks r, and each user's signal and leak power in `powers` (2, S)."""
    count = 0
    for stream in range(len(responses)):
        powers[0, stream] = powers[1, stream] = TINY
    for stream in range(len(responses)):
        for row in range(len(owner)):
            value, leaking = responses[stream, row], owner[row] != stream
            powers[1 if leaking else 0, owner[row]] += value.real * value.real + value.imag * value.imag
            if leaking:
                leaks[count] = value
                count += 1


@kernel
def fill_jacobian(
    arriving: ComplexArray, behind: ComplexArray, owner: IntArray, spread: RealArray, jacobian: ComplexArray
) -> None:
    """`J diag(spread)`, where `J = ∂r/∂m` is the arriving field times the reach. Shape (leaks, L, N)."""
    count = 0
    for stream in range(arriving.shape[1]):
        for row in range(len(owner)):
            if owner[row] != stream:
                for layer in range(len(spread)):
                    for atom in range(spread.shape[1]):
                        value, size = arriving[layer, stream, atom] * behind[layer, row, atom], spread[layer, atom]
                        jacobian[count, layer, atom] = complex(value.real * size, value.imag * size)
                count += 1


@kernel
def add_column_energy(matrix: ComplexArray, energy: RealArray) -> None:
    """Add each column's squared norm."""
    for row in range(len(matrix)):
        for column in range(len(energy)):
            value = matrix[row, column]
            energy[column] += value.real * value.real + value.imag * value.imag


@kernel
def update_force(
    root: ComplexArray, tolerance: RealArray, onsager: float, damping: float, leaks: ComplexArray, force: ComplexArray
) -> None:
    """`s ← C (r + η V s)`, damped, as `C (r - η τ s) + η s`. Here `C = root^H root`, and `leaks` is overwritten."""
    count = len(force)
    for row in range(count):
        leaks[row] -= onsager * tolerance[row] * force[row]
        force[row] *= 1 - damping + damping * onsager
    for row in range(count):
        total = np.complex64(0)
        for column in range(row + 1):
            total += root[row, column] * leaks[column]
        total *= np.float32(damping)
        for column in range(row + 1):
            force[column] += root[row, column].conjugate() * total


@kernel
def fill_messages(
    arriving: ComplexArray,
    behind: ComplexArray,
    responses: ComplexArray,
    owner: IntArray,
    signal_weights: RealArray,
    force: ComplexArray,
    messages: ComplexArray,
) -> None:
    """`α g - J^H s` for each atom, shape (L, N). `responses` and the last of `arriving` are overwritten."""
    count, streams = 0, len(responses)
    for stream in range(streams):
        for row in range(len(owner)):
            if owner[row] == stream:
                responses[stream, row] = signal_weights[stream] * responses[stream, row].conjugate()
            else:
                responses[stream, row] = -force[count].conjugate()
                count += 1
    for layer in range(len(messages)):
        adjoint = np.dot(responses, behind[layer], arriving[-1])
        for atom in range(messages.shape[1]):
            messages[layer, atom] = 0
        for stream in range(streams):
            for atom in range(messages.shape[1]):
                messages[layer, atom] += (adjoint[stream, atom] * arriving[layer, stream, atom]).conjugate()


@kernel
def update_fields(
    messages: ComplexArray,
    gains: RealArray,
    prior: ComplexArray,
    stiffness: RealArray,
    mean: ComplexArray,
    onsager: float,
    memory: float,
    fields: RealArray,
) -> None:
    """`H ← η q m + messages + prior + ρ H` and `P ← η q + ρ P`, in `fields` (3, L × N) as Re H, Im H and P."""
    layers, atoms = mean.shape
    eta, rho = np.float32(onsager), np.float32(memory)
    for layer in range(layers):
        gain = gains[layer]
        for atom in range(atoms):
            at, echo, m = np.uint64(layer * atoms + atom), eta * stiffness[layer, atom], mean[layer, atom]
            real = echo * m.real + gain * messages[layer, atom].real + prior[layer, atom].real + rho * fields[0, at]
            imag = echo * m.imag + gain * messages[layer, atom].imag + prior[layer, atom].imag + rho * fields[1, at]
            shrink = np.float32(MAX_FIELD) / max(abs(real) + abs(imag), np.float32(MAX_FIELD))
            fields[0, at], fields[1, at] = shrink * real, shrink * imag
            fields[2, at] = shrink * (echo + rho * fields[2, at])


@kernel(inline=True)
def _logit(fields: RealArray, codes: RealArray, code: int, atom: int) -> float:
    """`2 Re(H conj(c)) - P |c|²`. The last row of `codes` is `|c|²` less its largest value."""
    match = fields[0, atom] * codes[0, code] + fields[1, atom] * codes[1, code]
    return match + match - fields[2, atom] * codes[3, code]


@kernel
def fill_moments(fields: RealArray, codes: RealArray, sums: RealArray) -> None:
    """Each atom's top logit, total chance and sums of Re c, Im c and |c|², in `sums` (5, L × N)."""
    size, unit = fields.shape[1], np.float32(0.5**_SQUARINGS)
    for atom in range(size):
        sums[0, atom] = _logit(fields, codes, np.int64(0), atom)  # type: ignore[arg-type]
        sums[1, atom] = sums[2, atom] = sums[3, atom] = sums[4, atom] = 0
    for code in range(1, codes.shape[1]):
        for atom in range(size):
            logit = _logit(fields, codes, code, atom)
            sums[0, atom] = logit if logit > sums[0, atom] else sums[0, atom]
    for code in range(codes.shape[1]):
        real, imag, power = codes[0, code], codes[1, code], codes[2, code]
        for atom in range(size):
            behind = _logit(fields, codes, code, atom) - sums[0, atom]
            chance = np.float32(1) + unit * (behind if behind > np.float32(_HOPELESS) else np.float32(_HOPELESS))
            for _ in range(_SQUARINGS):
                chance *= chance
            sums[1, atom] += chance
            sums[2, atom] += chance * real
            sums[3, atom] += chance * imag
            sums[4, atom] += chance * power


@kernel
def fill_means(sums: RealArray, mean: ComplexArray, variance: RealArray) -> float:
    """`m = E[c]` and `v = E|c|² - |m|²`, shape (L, N). Returns the mean of v."""
    layers, atoms = mean.shape
    total = np.float32(0)
    for layer in range(layers):
        for atom in range(atoms):
            at = np.uint64(layer * atoms + atom)
            scale = np.float32(1) / sums[1, at]
            real, imag = scale * sums[2, at], scale * sums[3, at]
            mean[layer, atom] = complex(real, imag)
            variance[layer, atom] = max(scale * sums[4, at] - real * real - imag * imag, np.float32(LEAST_VARIANCE))
            total += variance[layer, atom]
    return total / mean.size  # type: ignore[return-value]


@kernel
def normalise(mean: ComplexArray, norm: float, gains: RealArray, phasors: ComplexArray) -> float:
    """Scale each layer's means by `gains` to an RMS of `1/‖W‖`, into `phasors`. Returns `Σ ln(mean |m|²)`."""
    layers, atoms = mean.shape
    total = 0.0
    for layer in range(layers):
        energy = np.float32(LEAST_VARIANCE)
        for atom in range(atoms):
            energy += mean[layer, atom].real * mean[layer, atom].real + mean[layer, atom].imag * mean[layer, atom].imag
        total += math.log(energy / atoms)
        gains[layer] = 1 / (norm * math.sqrt(energy / atoms))
        for atom in range(atoms):
            phasors[layer, atom] = mean[layer, atom] * gains[layer]
    return total
