"""Algorithm 1 of the paper, from top to bottom in plain NumPy. As an agent it is `algorithm-1`.

The paper is Jiao, Zhang et al., "Efficient Beamforming for Discrete SIM-Aided Multiuser Systems Under Statistical CSI",
arXiv:2601.14803. This file is meant to be read beside it. Numbers in brackets are its equations, and the lines are
those of its Algorithm 1:

    line   step                                            equations          here
    1      initialise                                                         algorithm_1
    2      repeat                                                             algorithm_1
    3          update the receivers u                      (15)               update_u
    4          update the MSE weights ρ                    (16)               update_rho
    5-8        update the amplitudes p                     (18)               update_p
    9          for each layer l                            (19) to (21)       layer_matrices, layer_problem
    10             repeat                                                     admm
    11                 update φ                            (23a), (24)        admm
    12                 update x                            (23b), (25), (26)  admm, project
    13                 update ω                            (23c)              admm
    14             until it has converged                                     admm
    15         update G                                    (11b)              stack_response
    16     until the stopping criterion is satisfied                          algorithm_1

`outer_iteration` builds G, and then runs lines 3 to 14 in their order. To run the algorithm alone, call `algorithm_1`.
The class at the end wraps it for this project's comparisons, which rate its phases at re-optimised powers.

Three labels mark each place where the code is not what the paper prints:

    MISPRINT    The printed formula is wrong, and the code has the corrected one.
    CHOICE      The paper leaves this open.
    DEPARTURE   The paper says one thing, and the code does another on purpose.

Lines 3 to 8 minimise the WMMSE surrogate (13) exactly in u, ρ and p, and lines 9 to 14 never raise it. The paper calls
it both g and 𝓕. With `s_ki = R_k^½ G w_i`, it is

    g = Σ_k [ρ_k e_k − ln ρ_k],   e_k = ‖u_k‖² (Σ_i p_i² ‖s_ki‖² + σ²) − 2 Re(u_k^H s_kk p_k) + 1.

MISPRINT in (13): it prints `‖u_k‖₂` without the square, and as a factor of σ² alone. Equations (15) and (16) are the
minimisers of the form above, and not of the printed one. It also prints `log₂ ρ_k`, which would only scale every ρ.

On the paper's channel all `R_k` are proportional, and the algorithm usually ends by giving one user all the power.
That is no fault: no phases can tell such users apart.

Users are numbered from 0, and layers from 1 as in the paper. The paper's subscript w on u and ρ, and its superscript 1
on `w_k`, are left out. `fast.py` computes the same iterates in far less time, and the tests hold it to this file.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from agents.abilities import Abilities
from agents.base import Record, Solver
from sim_env.errors import require_real, require_whole
from sim_env.numerics.arrays import ComplexArray, RealArray
from sim_env.numerics.memory import require_matrices
from sim_env.settings.scenario import Scenario
from sim_env.system.problem import Problem
from sim_env.transmitter.base import Transmission

OUTER_ITERATIONS = 30
"""How often lines 3 to 15 run, by default."""
RELATIVE_BETA = 0.1
"""ADMM's penalty β divided by `tr(B)/N`, by default."""
ADMM_ITERATIONS = 50
"""The most times that lines 11 to 13 run for one layer. CHOICE: the paper has no limit. With codes it is often met."""
ADMM_TOLERANCE = 1e-5
"""ADMM has converged once no entry of x moves by this much, or differs from that of φ by this much."""
BISECTIONS = 100
"""How often the search for the Lagrange multiplier λ halves its interval."""

Phasors = dict[int, ComplexArray]
"""The vectors `φ^l` for l = 1 to L, each of shape (N,)."""


class System(NamedTuple):
    """The data of problem (11)."""

    w: ComplexArray
    """Row k is `w_k`, the propagation from antenna k to the first layer. Shape (K, N)."""
    W: dict[int, ComplexArray]
    """`W^l` of (1) for l = 2 to L, the propagation from layer l − 1 to layer l. Each has shape (N, N)."""
    R: ComplexArray
    """Each user's channel covariance `R_k`, shape (K, N, N). CHOICE: the paper never defines it. By (3) it is β_k R."""
    R_sqrt: ComplexArray
    """The Hermitian square roots `R_k^½`, shape (K, N, N)."""
    sigma2: float
    """The noise power σ² in watts. DEPARTURE: (15) allows one for each user. (13) and the simulations have one."""
    P_max: float
    """The transmit power budget in watts."""
    b: int | None
    """The bits of each phase, or None for continuous phases."""
    user_weights: RealArray
    """The weight of each user's rate, shape (K,). In the paper all are 1."""


class Iterate(NamedTuple):
    """The variables that one outer iteration hands to the next."""

    phi: Phasors
    """The phasors of all layers."""
    p: RealArray
    """The amplitudes, shape (K,). User k's transmit power is `p_k²` watts."""


# The algorithm.


def algorithm_1(
    system: System, phi: Phasors, iterations: int = OUTER_ITERATIONS, relative_beta: float = RELATIVE_BETA
) -> Iterator[Iterate]:
    """Algorithm 1, with its misprints corrected.

    Args:
        system: The problem's data.
        phi: The phasors to start from. They are first rounded to the allowed phases of (11d).
        iterations: The number of outer iterations.
        relative_beta: ADMM's penalty β divided by `tr(B)/N`.

    Yields:
        The phasors and the amplitudes after each outer iteration.
    """
    # Line 1. CHOICE: the paper gives no initial values. The caller gives φ, and the users start with equal powers.
    # u and ρ need none, since lines 3 and 4 set them before they are read.
    phi = {layer: project(phasors, system.b) for layer, phasors in phi.items()}
    K = len(system.w)
    p = np.full(K, np.sqrt(system.P_max / K))

    # Lines 2 and 16. CHOICE: the paper names no stopping criterion. This one is a fixed number of iterations.
    for _ in range(iterations):
        phi, p = outer_iteration(system, phi, p, relative_beta)
        yield Iterate(phi, p)


def outer_iteration(system: System, phi: Phasors, p: RealArray, relative_beta: float = RELATIVE_BETA) -> Iterate:
    """Lines 3 to 15: the next phasors and amplitudes from the current ones, which are left unchanged."""
    G = stack_response(system, phi)  # line 15 of the previous iteration, or line 1
    u = update_u(system, G, p)  # line 3
    rho = update_rho(system, G, p, u)  # line 4
    p = update_p(system, G, u, rho)  # lines 5 to 8

    phi = dict(phi)
    for layer in range(1, len(phi) + 1):  # line 9
        # CHOICE: the paper does not say which phasors (20) takes for the other layers. These are the newest, so layer
        # l sees the updates of layers 1 to l − 1, and no update can raise g.
        C = layer_matrices(system, phi, p, layer)
        B, d = layer_problem(system, C, u, rho)
        phi[layer] = admm(B, d, phi[layer], system.b, relative_beta)  # lines 10 to 14
    return Iterate(phi, p)


def stack_response(system: System, phi: Phasors) -> ComplexArray:
    """`G = Φ^L W^L … Φ^2 W^2 Φ^1`, shape (N, N): equations (2) and (11b), line 15."""
    G = np.diag(phi[1])
    for layer in range(2, len(phi) + 1):
        G = np.diag(phi[layer]) @ system.W[layer] @ G
    return G


def update_u(system: System, G: ComplexArray, p: RealArray) -> ComplexArray:
    """The MMSE receivers: equation (15), line 3.

        u_k = R_k^½ G w_k p_k / (Σ_i p_i² (G w_i)^H R_k (G w_i) + σ²)

    MISPRINT below (12): it declares u as K numbers. By (15), each `u_k` is a vector of N.

    Args:
        system: The problem's data.
        G: The stack's response, shape (N, N).
        p: The amplitudes, shape (K,).

    Returns:
        Row k is `u_k`. Shape (K, N).
    """
    w = system.w
    K = len(w)
    u = np.empty_like(w)
    for k in range(K):
        received_power = sum(p[i] ** 2 * mean_gain(system, G, k, i) for i in range(K))
        u[k] = system.R_sqrt[k] @ G @ w[k] * p[k] / (received_power + system.sigma2)
    return u


def mean_gain(system: System, G: ComplexArray, k: int, i: int) -> float:
    """`(G w_i)^H R_k (G w_i)`, the mean power gain from antenna i to user k. As a squared norm it is never negative."""
    return squared_norm(system.R_sqrt[k] @ (G @ system.w[i]))


def squared_norm(vector: ComplexArray) -> float:
    """`‖vector‖²`. Here and below, `np.vdot(a, b)` is `a^H b`."""
    return float(np.vdot(vector, vector).real)


def update_rho(system: System, G: ComplexArray, p: RealArray, u: ComplexArray) -> RealArray:
    """The MSE weights: equation (16), line 4.

        ρ_k = 1 / (1 − u_k^H R_k^½ G w_k p_k)

    MISPRINT in (16) and line 4: they print `u_k^*`. Whether that star means optimal or conjugate, the product of two
    vectors needs the conjugate transpose `u_k^H`.

    Args:
        system: The problem's data.
        G: The stack's response, shape (N, N).
        p: The amplitudes, shape (K,).
        u: The receivers of (15), shape (K, N).

    Returns:
        Shape (K,). With the paper's user weights of 1, each equals 1 + SINR_k.
    """
    K = len(p)
    rho = np.empty(K)
    for k in range(K):
        mse = 1 - np.vdot(u[k], system.R_sqrt[k] @ G @ system.w[k] * p[k]).real
        # CHOICE: above an SINR of about 1e15 the difference is lost in rounding, so it is kept positive.
        rho[k] = 1 / max(mse, np.finfo(float).eps)
    # DEPARTURE: the paper has no user weights. This factor makes the algorithm maximise a weighted sum rate.
    # In g, each `ln ρ_k` then has its user's weight as a factor.
    return system.user_weights * rho


def update_p(system: System, G: ComplexArray, u: ComplexArray, rho: RealArray) -> RealArray:
    """The amplitudes: equation (18), lines 5 to 8.

        p_k = ρ_k Re(u_k^H R_k^½ G w_k) / (λ + Σ_j ρ_j ‖u_j‖² (G w_k)^H R_j (G w_k))

    MISPRINT in (17): the Lagrangian is `g + λ (Σ p_i² − P_max)`. The printed one subtracts the constraint, has `p_i`
    for `p_i²` in it, drops ρ and the sum over i from g, and repeats the error of (13) in `‖u_k‖`.

    MISPRINT above (18): complementary slackness is printed as `λ_k p_k = 0`. It is `λ (Σ p_i² − P_max) = 0`.

    MISPRINT in (18): it lacks λ, although the text below it searches for λ. It has `min(P_max, ·)` instead, which
    compares an amplitude with a power, and does not keep the sum of the powers within the budget. The text also calls
    the relation between λ and the total power increasing. The power falls as λ rises.

    DEPARTURE in lines 5 to 8: they repeat (18) for one user at a time, until the sum rate changes by less than 1e-5.
    With u and ρ fixed, (18) links the users through λ only. So the search for λ is the only loop, and gives the exact
    solution of (14c) for all users at once.

    Args:
        system: The problem's data.
        G: The stack's response, shape (N, N).
        u: The receivers of (15), shape (K, N).
        rho: The weights of (16), shape (K,).

    Returns:
        Shape (K,), with `Σ p_k² ≤ P_max`. With u from (15) at the same G no numerator is negative, so (11f) holds too.
    """
    K = len(rho)
    numerator = np.empty(K)
    denominator = np.empty(K)
    for k in range(K):
        numerator[k] = rho[k] * np.vdot(u[k], system.R_sqrt[k] @ G @ system.w[k]).real
        denominator[k] = sum(rho[j] * squared_norm(u[j]) * mean_gain(system, G, j, k) for j in range(K))
    if not numerator.any():  # no user receives anything
        return np.zeros(K)

    # CHOICE: the paper's "one-dimensional linear search" is a bisection here. The total power falls as λ rises, and
    # we want the least λ ≥ 0 that meets the budget. If the budget does not bind, the search ends at almost 0.
    lambda_low = 0.0
    lambda_high = np.linalg.norm(numerator) / np.sqrt(system.P_max)  # this meets it whatever the denominators are
    for _ in range(BISECTIONS):
        lambda_middle = (lambda_low + lambda_high) / 2
        p = numerator / (lambda_middle + denominator)
        if np.sum(p**2) > system.P_max:
            lambda_low = lambda_middle
        else:
            lambda_high = lambda_middle
    return numerator / (lambda_high + denominator)


def layer_matrices(system: System, phi: Phasors, p: RealArray, layer: int) -> list[ComplexArray]:
    """The matrices with which `G w_i p_i = C_i^l φ^l`: equations (19) and (20).

        C_i^l = Φ^L W^L … Φ^(l+1) W^(l+1) diag(W^l Φ^(l−1) … W^2 Φ^1 w_i p_i)

    This is (20c). For the first layer and for the last, one of the two products is empty, which gives (20a) and (20b).

    MISPRINT above (19): the text has `√p_i`. Since `p_i` is an amplitude, it is `p_i`, as in (19) itself.

    Args:
        system: The problem's data.
        phi: The phasors of all layers. Those of this layer are not read.
        p: The amplitudes, shape (K,).
        layer: The paper's l, from 1 to L.

    Returns:
        `C_i^l` for each user i, each of shape (N, N).
    """
    K, N = system.w.shape
    before = np.eye(N, dtype=complex)  # W^l Φ^(l−1) … W^2 Φ^1
    for earlier in range(1, layer):
        before = system.W[earlier + 1] @ np.diag(phi[earlier]) @ before
    after = np.eye(N, dtype=complex)  # Φ^L W^L … Φ^(l+1) W^(l+1)
    for later in range(layer + 1, len(phi) + 1):
        after = np.diag(phi[later]) @ system.W[later] @ after
    return [after @ np.diag(before @ system.w[i] * p[i]) for i in range(K)]


def layer_problem(
    system: System, C: list[ComplexArray], u: ComplexArray, rho: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    """B and d of one layer's problem (21), which is to minimise `φ^H B φ − 2 Re(d^H φ)`.

        B = Σ_i C_i^H (Σ_k ρ_k ‖u_k‖² R_k) C_i
        d^H = Σ_k ρ_k u_k^H R_k^½ C_k

    MISPRINT below (21): it prints `|u_k|²` and `u_k^*`, as if `u_k` were a number.

    Args:
        system: The problem's data.
        C: This layer's matrices of (20).
        u: The receivers of (15), shape (K, N).
        rho: The weights of (16), shape (K,).

    Returns:
        B of shape (N, N), and d of shape (N,).
    """
    K, N = u.shape
    weighted_R = np.zeros((N, N), complex)
    d_H = np.zeros(N, complex)
    for k in range(K):
        weighted_R += rho[k] * squared_norm(u[k]) * system.R[k]
        d_H += rho[k] * u[k].conj() @ system.R_sqrt[k] @ C[k]
    B = np.zeros((N, N), complex)
    for i in range(K):
        B += C[i].conj().T @ weighted_R @ C[i]
    return B, d_H.conj()


def admm(B: ComplexArray, d: ComplexArray, start: ComplexArray, b: int | None, relative_beta: float) -> ComplexArray:
    """One layer's new phasors, by ADMM on problem (22): lines 10 to 14.

    φ is free, its copy x holds allowed phases only, and the scaled dual variable ω draws the two together.

    Args:
        B: The quadratic term of (21), shape (N, N).
        d: The linear term of (21), shape (N,).
        start: The layer's current phasors, shape (N,). They must be allowed ones.
        b: The bits of each phase, or None for continuous phases.
        relative_beta: The penalty β divided by `tr(B)/N`.

    Returns:
        Allowed phasors whose cost in (21) is no higher than that of `start`. Shape (N,).
    """
    N = len(start)

    def cost(phasors: ComplexArray) -> float:
        """The objective of (21)."""
        return float(np.vdot(phasors, B @ phasors).real - 2 * np.vdot(d, phasors).real)

    # CHOICE: the paper gives no β. B scales with the SINR, so β is a multiple of B's mean eigenvalue. The default
    # multiple did best on placements of users that no reported result uses.
    beta = relative_beta * np.trace(B).real / N
    if beta <= 0:  # no user receives anything, so all phases are equally good
        return start
    inverse = np.linalg.inv(B + beta * np.eye(N))

    # CHOICE: the paper gives no initial x or ω. Each run of ADMM starts at the current phasors, with ω = 0.
    x = start
    omega = np.zeros(N, complex)
    best = start
    for _ in range(ADMM_ITERATIONS):  # line 10
        previous_x = x
        # MISPRINT in (24): x and ω carry the layer's index l there, in place of the iteration's index ℓ.
        phi = inverse @ (d + beta * (x + omega))  # line 11: (23a), solved by (24)
        # MISPRINT in (23b): by (22) its set C_x would include x = φ. Only the constraint on the phases applies here.
        x = project(phi - omega, b)  # line 12: (23b), solved by (25) and (26)
        omega = omega + x - phi  # line 13: (23c)

        # DEPARTURE: line 15 builds G from the last φ, which need not satisfy (11d). We take its feasible copy x. On a
        # discrete set ADMM does not descend at every step, and may cycle, so it is the best x met, the start included.
        if cost(x) < cost(best):
            best = x

        # Line 14. DEPARTURE: the paper stops once the sum rate changes by less than 1e-5. Only x is a setting of the
        # layer that has a rate, and with discrete phases x often rests for some steps while ω builds up. So this rule
        # waits until x rests and φ agrees with it, or until the iterations run out.
        if np.abs(x - previous_x).max() < ADMM_TOLERANCE and np.abs(x - phi).max() < ADMM_TOLERANCE:
            break
    return best


def project(values: ComplexArray, b: int | None) -> ComplexArray:
    """The allowed phasor that is nearest to each value: equations (25) and (26).

    MISPRINT in (26): its two exponents have the denominator `2^b − 1`. The allowed phases of (11d) are the multiples
    of `π / 2^(b−1)`, so it must be `2^(b−1)`, as in the paper's own τ. The two agree for b = 1 only.

    Args:
        values: `φ − ω`, shape (N,).
        b: The bits of each phase. With None, as in the paper's curve for continuous phases, every phase is allowed.

    Returns:
        Shape (N,).
    """
    angle = np.angle(values)
    if b is None:
        return np.exp(1j * angle)
    tau = np.floor((2 ** (b - 1) * angle + np.pi) / np.pi)
    lower = np.exp(1j * (tau - 1) * np.pi / 2 ** (b - 1))
    upper = np.exp(1j * tau * np.pi / 2 ** (b - 1))
    return np.where(angle < (2 * tau - 1) * np.pi / 2**b, lower, upper)


# The algorithm as an agent. Nothing below is in the paper.


def system_of(problem: Problem) -> System:
    """The paper's symbols for one placement of the users, as dense matrices."""
    R = problem.covariances
    return System(
        w=problem.stack.feed,
        W={layer: gap.matrix(np.complex128) for layer, gap in enumerate(problem.stack.gaps, start=2)},
        R=R,
        R_sqrt=np.array([hermitian_sqrt(R_k) for R_k in R]),
        sigma2=problem.objective.noise,
        P_max=problem.objective.budget,
        b=problem.scenario.bits,
        user_weights=problem.objective.weights,
    )


def hermitian_sqrt(matrix: ComplexArray) -> ComplexArray:
    """The Hermitian square root of a covariance. Eigenvalues that rounding has made negative count as zero."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return eigenvectors @ np.diag(np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.conj().T


class Algorithm1(Solver):
    """The agent `algorithm-1`, which runs `algorithm_1` from random phases or from a given start.

    DEPARTURE: as for every agent of this project, the result is the best configuration that it has met, rated by (9) at
    the best powers for it. That rate can be higher than the last iterate's at the algorithm's own amplitudes p.
    The option `powers=own` rates that configuration at the amplitudes that the algorithm had with it.

    It knows the paper's system only. With impairments, a precoder, a band or reflections it solves the system without
    them, and tables of results say so.

    Args:
        seed: The seed of the random start.
        iterations: The number of outer iterations.
        penalty: ADMM's β divided by `tr(B)/N`.
        mode: What `predict` does when users move. See `Solver`.
    """

    abilities = Abilities(
        objectives=("sum-rate",), assumes_ideal=True, assumes_rising=True, needs_kernels=True, systems=()
    )

    def __init__(
        self,
        seed: int | None = None,
        iterations: int = OUTER_ITERATIONS,
        penalty: float = RELATIVE_BETA,
        mode: str = "afresh",
    ) -> None:
        super().__init__(seed, mode)
        self.iterations = require_whole("iterations", iterations, 1, 10**6)
        self.penalty = require_real("penalty", penalty, 1e-6, 1e6)

    def check(self, scenario: Scenario) -> None:
        """Raise an `InputError` if this agent cannot serve the scenario, or its dense matrices would not fit."""
        super().check(scenario)
        per_user = 4  # R_k, R_k^½, and C_k^l of two layers
        shared = 8  # G, W, B, the inverse, and the products on the way to them
        matrices = per_user * scenario.users + shared
        require_matrices("algorithm-1", scenario, matrices, "wmmse-admm-plain gives the same iterates with far less")

    def search(self, record: Record, rng: np.random.Generator, warm: bool) -> None:
        """Run the algorithm from the start that `record` holds. It scores each iterate, and keeps the best."""
        problem = record.problem
        start = dict(enumerate(problem.atoms.phasors(record.configuration), start=1))
        record.note_transmission(record.configuration, Transmission(problem.objective.all_users_utility.powers))
        for phi, p in algorithm_1(system_of(problem), start, self.iterations, self.penalty):
            configuration = problem.atoms.nearest(np.angle(list(phi.values())))
            record.offer(configuration)
            record.note_transmission(configuration, Transmission(p**2))
