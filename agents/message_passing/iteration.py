"""The iteration: approximate message passing with reinforcement, over all atoms of the stack at once.

The idea
--------
A high rate needs deep nulls, and a null needs many atoms to change together, so a search that tries one atom at a
time stalls. Here no atom has a code until the end. Each holds a *belief*, which is a probability for each of its
codes. While an atom is undecided it can still help to cancel interference, and the others count on that. Every
iteration updates all beliefs together and makes them a little firmer, until each has settled on one code.
On the paper's channel all covariances are proportional, so the best sum rate serves one user. There is no interference
then, and the iteration only raises that user's signal. Nulls matter where the covariances differ.

The method is not the paper's, and neither are its symbols: β, λ, ρ, τ, b, s and x mean something else there.

What is sought
--------------
User k's covariance is `R_k = F_k^H F_k`, and stream i leaves the stack as `x_i`, with its power included. For the sum
rate, a run from random beliefs holds equal powers, and one from the current codes holds their best powers. Its result
is scored at the best powers for it, which may switch a user off.

The user's signal is `signal_k = ‖F_k x_k‖²`. The entries of `F_k x_i` for all i ≠ k are the *interference amplitudes*,
and the vector r lists those of all users. The beliefs approximate the distribution over configurations that is
proportional to

    exp(α Σ_k c_k ln(signal_k) - Σ_j |r_j|² / τ_j).

The *user weight* `c_k` says how much the objective gains with `ln(SINR_k)`; for the sum rate it is fixed at the start,
from a bound on the user's SNR or from the current codes' SINR.
The *tolerance* τ is the power that an interference amplitude may have at little cost.
For the amplitudes at user k it is `(κ I_k + noise) / (β c_k)`, where `I_k` is that user's current interference, so it
tightens as the nulls deepen.

This form comes from the rate. At high SINR that is `ln(signal_k) - ln(I_k + noise)`, and linearising the second term at
the current `I_k` gives the exponent above with κ = 1 and β = α. Tuning frees all three. In a run from random beliefs
α and β grow, like an inverse temperature. The piece `Weighting` finds both kinds of weight for other objectives.

Beliefs and fields
------------------
Atom n's belief is stored as a complex *field* `H_n` and a real `P_n`. The code with the response φ has a probability
proportional to `exp(2 Re(H_n φ*) - P_n |φ|²)`. So the field's angle is the preferred phase, and its size says how firm
the preference is. It is not an electromagnetic field. `P_n` matters only if the codes differ in gain.
The belief has the mean `m_n = E[φ]` and the variance `v_n = E|φ|² - |m_n|²`.

One iteration
-------------
1. Normalise. The means of undecided atoms are small, so each layer's are scaled up to keep the waves near size 1.
2. Forward pass. Send the streams through the stack with the means in place of the phasors. This gives r and the
   signals. Near the means, `r(φ) ≈ r + J (φ - m)` with the Jacobian `J = ∂r/∂m`. Its column `J_n` belongs to
   atom n. An entry is the wave a that arrives at the atom, times the path z from the atom to that row of `F_k`, times
   the layer's factor from step 1, which is treated as a constant.
3. Refresh. Many small uncertain terms add up to a Gaussian, so under the beliefs r has the covariance
   `V = J diag(v) J^H`. Interference in a direction in which V is large is cheap, since undecided atoms can still
   cancel it. Its cost is therefore set by `C = (V + diag(τ))⁻¹`, and atom n sees that cost with the *curvature*
   `q_n = J_n^H C J_n`. This step is expensive and its results change slowly, so the caller says when to take it.
4. Duals. `s ← (1 - d) s + d C (r + η V s)`, with the damping d and the Onsager weight η. Each entry of s is the dual
   variable of one interference amplitude. At a fixed point with η = 1, `s = r / τ`.
5. Backward pass. Atom n gets the *message* `α g_n - J_n^H s`, where `g = ∂ Σ_k c_k ln(signal_k) / ∂m*`. It is the
   direction in which a change of the atom raises the signals and lowers the interference.
6. Fields. `H ← H + λ (message + η q m + b + ρ H - H)` and `P ← P + λ (η q + ρ P - P)`. λ is a step size. The *prior*
   b draws an atom to its starting code where switching costs, and away from what phase errors would scatter.
7. Beliefs. Find the new m and v from H and P.

The terms with η are the *Onsager terms*. An atom's mean is part of r, so its message holds an echo of its own
belief, which is `-q m`. Likewise r holds the atoms' response to the last duals, which is `-V s`. Adding both back lets
each side react only to what the others say. Without them the iteration would take its own output for evidence.

The term `ρ H` is the *reinforcement*. Left alone, the beliefs would stay spread over many good configurations, and
their likeliest codes would not fit together. Feeding a growing share ρ of each field back makes them agree on one.

The two variants
----------------
`full.py` keeps all of V. It needs fewer iterations, and a refresh costs the square of the length of r, or more.
`diagonal.py` keeps only the diagonal of V. An iteration is then little more than one pass each way, at any size.

They differ in some details too. The full variant takes λ = 1. It adjusts τ by its `variance_share` and `noise_relief`.
And for a single user it sets `q = -α |a|² ‖z‖² / signal`, which removes the echo in g; the diagonal one leaves q = 0.
With phase errors, the diagonal variant counts the scattered power as part of `I_k`, and the full one as noise.

Shapes
------
L is the number of layers, N of atoms in a layer, S of served streams, and R of receivers that count. The "rows" are
those of the receivers' `F_k`, one receiver after the other. The diagonal variant makes B *runs* at once, which have
separate beliefs but share a schedule and stop together. The full one makes one, so "..." below stands for B or for
nothing. The state is in single precision.
"""

import abc
import math

import numpy as np

from agents.message_passing import distributions
from agents.message_passing.distributions import LEAST_VARIANCE, TINY
from agents.message_passing.scheduling import Controls
from sim_env.numerics.arrays import ComplexArray, Configuration, IntArray, RealArray, squared
from sim_env.physics.sensitivity import ideal_responses
from sim_env.system.problem import Problem

CONTINUOUS_LEVELS = 64
"""Beliefs over continuous phases are held on this many evenly spaced codes."""
LOG_NOISE_RANGE = (-27.0, 27.0)
"""The limits on ln(noise). Beyond them the noise is nothing, or everything, beside a signal of about 1."""
LEAST_USER_WEIGHT = 1e-6
"""A lower user weight `c_k` counts as this, since the tolerance is divided by it."""
SETTLED_VARIANCE = 1e-3
"""A run ends early once the mean variance is below this in its second half."""
_LEAST_EIGENVALUE = 1e-300
"""Added to a receiver's strongest eigenvalue, so that a zero channel has a finite logarithm."""


def code_table(problem: Problem) -> RealArray:
    """Re φ, Im φ, `|φ|²` and `|φ|² - 1` of each code, with the strongest scaled to |φ| = 1. Shape (4, codes)."""
    responses = problem.atoms.responses if problem.atoms.discrete else ideal_responses(CONTINUOUS_LEVELS)
    responses = responses / abs(responses).max()
    gains = squared(responses).round(6)  # so that ideal codes have exactly equal gains
    return np.array([responses.real, responses.imag, gains, gains - 1], np.float32)


def scaled_feed(
    problem: Problem, unit_waves: ComplexArray, powers: RealArray, receivers: IntArray
) -> tuple[ComplexArray, RealArray]:
    """What arrives at the first layer, scaled to a mean energy of 1 a stream, and the noise on the same scale.

    The noise also takes up the other scalings: of the layers to a gain of at most 1, and of each receiver's rows to a
    strongest eigenvalue of 1. So the SNRs are right once the beliefs are firm.

    Args:
        problem: The drop and its stack.
        unit_waves: What each stream brings to the first layer at one watt, shape (..., S, N).
        powers: The power of each stream in watts, shape (..., S).
        receivers: The receivers that count, shape (..., R).

    Returns:
        The waves, shape (..., S, N), and ln of each receiver's noise power, shape (..., R).
    """
    waves = unit_waves * np.sqrt(powers[..., None])
    mean_energy = squared(waves).sum(axis=(-2, -1))[..., None] / powers.shape[-1]

    strongest_code = float(squared(problem.atoms.responses).max())
    layer_gain = problem.stack.norm**2 * strongest_code * problem.atoms.errors.coherence
    log_noise = np.log(problem.objective.noise / mean_energy) - problem.stack.layers * math.log(layer_gain)
    log_noise = log_noise - np.log(problem.channels.strongest[receivers] + _LEAST_EIGENVALUE)
    return waves / np.sqrt(mean_energy)[..., None], log_noise


def logits_of(fields: RealArray, codes: RealArray) -> RealArray:
    """ln of each code's probability, up to a constant for each atom.

    Args:
        fields: Re H, Im H and P, shape (3, atoms).
        codes: `code_table`.

    Returns:
        `2 Re(H φ*) - P (|φ|² - 1)`, shape (atoms, codes).
    """
    real, imag, _, gain_deficit = codes
    return fields.T @ np.array([2 * real, 2 * imag, -gain_deficit])


def likeliest_of(problem: Problem, fields: RealArray, codes: RealArray) -> Configuration:
    """Each atom's likeliest code, or its likeliest phase in radians if phases are continuous. Shape (atoms,).

    `logits_of` describes the arrays.
    """
    fields = np.where(np.isfinite(fields), fields, np.float32(0))  # a run may have diverged
    if not problem.atoms.discrete:
        return np.arctan2(fields[1], fields[0], dtype=float)
    return logits_of(fields, codes).argmax(axis=1)


def soft_phasors_of(mean: ComplexArray) -> ComplexArray:
    """Means of shape (..., L, N), with each layer scaled to the power that codes would have."""
    return mean / np.sqrt(squared(mean).mean(axis=-1, keepdims=True, dtype=float) + TINY)


class Iteration(abc.ABC):
    """The beliefs of all atoms, and the iteration that updates them. A variant supplies steps 2 to 6.

    Args:
        problem: The drop and its stack.
        served: The users to whom each run sends a stream, shape (..., S).
        mean: The means m to start from, shape (..., L, N).
        receivers: The receivers that count in each run, shape (..., R). By default the served users.

    Attributes:
        mean, variance: m and v, shape (..., L, N).
        mean_variance: The mean of v over all atoms and runs. It falls from about 1 to 0 as the beliefs harden.
        fields: Re H, Im H and P, shape (3, atoms of all layers and runs).
        start: The starting means, scaled to size 1. Shape (..., L, N).
        layer_scales: The factor by which step 1 multiplies each layer's means, shape (..., L).
        phasors: The means times those factors, which the passes use. Shape (..., L, N).
        log_attenuation: ln of the factor by which undecided atoms weaken the waves' power, summed over the runs.
        arriving: The waves a of the streams, shape (L + 1, ..., S, N). Entry l arrives at layer l, and the last
            leaves the stack.
        log_noise: ln of each receiver's noise power on the scale of those waves, shape (..., R).
        curvature, prior: q and b, shape (..., L, N).
        messages: The messages of step 5, without the factor `layer_scales`. Shape (..., L, N). The diagonal variant
            holds their conjugates, which it fills in step 6.
    """

    log_noise: RealArray

    def __init__(
        self, problem: Problem, served: IntArray, mean: ComplexArray, receivers: IntArray | None = None
    ) -> None:
        layers, atoms = problem.shape
        self.problem = problem
        self.served = served
        self.receivers = served if receivers is None else receivers

        self.mean = mean.astype(np.complex64)
        self.variance = np.maximum(1 - squared(self.mean), np.float32(LEAST_VARIANCE))
        self.mean_variance = float(self.variance.mean())
        self.fields = np.zeros((3, mean.size), np.float32)
        self.start = self.mean / (abs(self.mean) + np.float32(TINY))

        self.layer_scales = np.ones(mean.shape[:-1], np.float32)
        self.phasors = np.zeros(mean.shape, np.complex64)
        self.log_attenuation = 0.0
        self.arriving = np.empty((layers + 1, *served.shape, atoms), np.complex64)
        self.curvature = np.zeros(mean.shape, np.float32)
        self.prior = np.zeros(mean.shape, np.complex64)
        self.messages = np.zeros(mean.shape, np.complex64)

        self._codes = code_table(problem)
        self._moments = np.empty((5, mean.size), np.float32)
        self._gap_norm = problem.stack.norm
        # Steps 1 and 7 treat all layers of all runs alike, and take these views.
        self._mean_by_layer = self.mean.reshape(-1, atoms)
        self._variance_by_layer = self.variance.reshape(-1, atoms)
        self._phasors_by_layer = self.phasors.reshape(-1, atoms)
        self._scale_by_layer = self.layer_scales.reshape(-1)

    def step(self, controls: Controls, refresh: bool = True) -> None:
        """One iteration, with the steps numbered as in this module's docstring.

        Args:
            controls: The constants α, β, ρ, η, λ and κ.
            refresh: Whether to take step 3. The first iteration must.
        """
        # 1. Scale each layer's means, which then stand in for its phasors.
        self.log_attenuation = distributions.normalise(
            self._mean_by_layer, self._gap_norm, self._scale_by_layer, self._phasors_by_layer
        )
        # 2. Send the streams through the stack, for the signals and the interference amplitudes r.
        self.forward()
        # 3. τ, V = J diag(v) J^H, C = (V + diag(τ))⁻¹ and q_n = J_n^H C J_n.
        if refresh:
            self.refresh(controls)
        # 4. s ← C (r + η V s).
        self.update_duals(controls)
        # 5. Send the messages α g - J^H s back to the atoms.
        self.backward(controls)
        # 6. H ← H + λ (message + η q m + b + ρ H - H).
        self.update_fields(controls)
        # 7. From the fields to the beliefs, and to their m and v.
        self.update_beliefs(self.fields)

    def update_beliefs(self, fields: RealArray) -> None:
        """Step 7: find m and v from Re H, Im H and P, which have the shape of `self.fields`."""
        distributions.fill_moments(fields, self._codes, self._moments)
        self.mean_variance = distributions.fill_means(self._moments, self._mean_by_layer, self._variance_by_layer)

    @abc.abstractmethod
    def forward(self) -> None:
        """Step 2: send the streams through the stack, with `phasors`."""

    @abc.abstractmethod
    def refresh(self, controls: Controls) -> None:
        """Step 3: find τ, C, the `curvature` and the `prior`, which hold until the next refresh."""

    @abc.abstractmethod
    def update_duals(self, controls: Controls) -> None:
        """Step 4: update the duals s."""

    @abc.abstractmethod
    def backward(self, controls: Controls) -> None:
        """Step 5: carry the messages from the receivers to the atoms."""

    @abc.abstractmethod
    def update_fields(self, controls: Controls) -> None:
        """Step 6: update `fields`."""

    def feed_streams(self, unit_waves: ComplexArray, powers: RealArray) -> None:
        """Set what arrives at the first layer, and `log_noise`. `scaled_feed` describes them and the arguments."""
        self.arriving[0], self.log_noise = scaled_feed(self.problem, unit_waves, powers, self.receivers)

    def logits(self) -> RealArray:
        """`logits_of` the fields, shape (atoms of all layers and runs, codes)."""
        return logits_of(self.fields, self._codes)

    def soft_phasors(self) -> ComplexArray:
        """The means, with each layer scaled to the power that codes would have. Shape (..., L, N)."""
        return soft_phasors_of(self.mean)

    def likeliest(self) -> Configuration:
        """Each atom's likeliest code, or its likeliest phase in radians if phases are continuous. Shape (..., L, N)."""
        return likeliest_of(self.problem, self.fields, self._codes).reshape(self.mean.shape)
