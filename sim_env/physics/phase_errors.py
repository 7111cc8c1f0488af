"""Independent Gaussian phase errors of standard deviation σ on every atom.

Each layer passes the share `c = exp(-σ²)` of the power as it should, and scatters the rest. So a mean gain is
`c^L` times the ideal one, plus a diffuse part.
"""

import numpy as np

from sim_env.physics.channels import Channels
from sim_env.physics.numerics import ComplexArray, RealArray, squared
from sim_env.physics.sensitivity import reach_of
from sim_env.physics.stack import Stack


def scattered_power(stack: Stack, phasors: ComplexArray, fields: ComplexArray, coherence: float) -> RealArray:
    """The power `(1 - c) d_l` that each atom scatters from each stream, shape (L, K, N).

    `d_l` is the diagonal of the field's covariance before layer l's errors. With `T_lj` the cascade from j to l,

        d_l = c^l |x_l|² + Σ_{j<l} c^(l-j-1) |T_lj|² (1 - c) d_j,   where |·|² is taken entry by entry.
    """
    power = squared(fields) * ((1 - coherence) * coherence ** np.arange(stack.layers))[:, None, None]
    for source in range(stack.layers - 1):
        cascade = stack.matrix(np.complex128, transposed=True)
        for layer in range(source + 1, stack.layers):
            if layer > source + 1:
                cascade = stack.propagate(cascade * phasors[layer - 1])
            share = (1 - coherence) * coherence ** (layer - source - 1)
            power[layer] += share * (power[source] @ squared(cascade)) * squared(phasors[layer])
    return power


def diffuse_energy(
    stack: Stack, channels: Channels, phasors: ComplexArray, fields: ComplexArray, coherence: float, exact: bool = True
) -> RealArray:
    """`Σ_l c^(L-1-l) Σ_n reach[b, l, n] × scattered[l, i, n]` for each block b of the factor and stream i.

    Args:
        exact: If False, waves that are scattered twice are left out, as in `diffuse_gradient`.
    """
    if exact:
        later = coherence ** np.arange(stack.layers)[::-1]
        scattered = scattered_power(stack, phasors, fields, coherence) * later[:, None, None]
    else:
        scattered = squared(fields) * scattered_once(stack.layers, coherence)
    return np.tensordot(reach_of(stack, channels, phasors), scattered, ((1, 2), (0, 2)))


def scattered_once(layers: int, coherence: float) -> float:
    """The share `(1 - c) c^(L-1)` of the power that one given layer scatters, and no other."""
    return (1 - coherence) * coherence ** (layers - 1)


def diffuse_gradient(
    stack: Stack,
    phasors: ComplexArray,
    power: RealArray,
    arriving: ComplexArray,
    behind: ComplexArray,
    weights: RealArray,
) -> ComplexArray:
    """`∂D/∂φ` of `D = Σ weights[i, r] power[l, n] |arriving[l, i, n]|² |behind[l, r, n]|²`, shape (L, N).

    An atom changes what arrives at the later layers, and what the earlier ones reach.

    Args:
        power: The gain `|φ|²` of the atom that scatters, shape (L, N). It is held.
        arriving: Each stream's field in front of each layer, shape (L, streams, N).
        behind: Each row of the factor times the cascade behind each layer, shape (L, rows, N).
        weights: Shape (streams, rows).
    """
    by_field = (weights @ squared(behind)) * power[:, None] * arriving.conj()
    by_reach = (weights.T @ squared(arriving)) * power[:, None] * behind.conj()
    gradient = np.zeros(phasors.shape, arriving.dtype)
    adjoint = by_field[-1]
    for layer in range(stack.layers - 2, -1, -1):
        adjoint = stack.propagate_back(adjoint)
        gradient[layer] += (adjoint * arriving[layer]).sum(axis=0)
        adjoint = adjoint * phasors[layer] + by_field[layer]
    adjoint = by_reach[0]
    for layer in range(1, stack.layers):
        adjoint = stack.propagate(adjoint)
        gradient[layer] += (adjoint * behind[layer]).sum(axis=0)
        adjoint = adjoint * phasors[layer] + by_reach[layer]
    return gradient
