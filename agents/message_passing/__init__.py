"""Approximate message passing over the whole stack, and the solver `message-passing` that is built on it.

Start with `iteration.py`. It explains the method, defines its symbols, and holds the iteration itself.

A *code* is the index of one of an atom's 2^b phases, and a *drop* is one placement of the users. A *utility* is the
objective, or a stand-in for it, at fixed powers. The *fair* objectives are proportional fairness and max-min. The
*default size* is 4 layers of 49 atoms. The *belief agents* are in `agents/policies/belief`.

| file | what it holds |
|---|---|
| `iteration.py` | `Iteration`, whose `step` is one iteration from top to bottom |
| `scheduling.py` | the `Controls` of an iteration, and the `Schedule` that moves them over a run |
| `full.py` | the variant that keeps the full covariance of the interference. The belief agents use it |
| `diagonal.py` | the variant that keeps its diagonal. The solver uses it |
| `distributions.py`, `full_kernels.py`, `diagonal_kernels.py` | the compiled loops of both, and of each variant |
| `rows.py`, `scattering.py` | the receivers' channels as rows, and the power that phase errors scatter |
| `timetable.py` | what each iteration of a run of the diagonal variant does, as an array |
| `fused/` | the diagonal variant as one compiled loop, for small stacks without a precoder, a band or phase errors |
| `momentum.py` | the diagonal variant with the further controls of the policy `unfolded` |

The diagonal variant is made of pieces. `pieces.py` has their interfaces, and `assembly.py` chooses them for a problem.

| piece | in the paper's system | otherwise |
|---|---|---|
| `Feed` | `FixedFeed`, in `pieces.py` | `precoded.py` |
| `Weighting` | `closed_form.py` | `gradient_weighting.py`, for `custom_objective.py` and `band.py` |
| `Subcarriers` | `one_subcarrier.py` | `band.py` |

The solver, from the outside in:

| file | what it holds |
|---|---|
| `solver.py` | the agent: its budget, its search and its finish |
| `multistart.py` | the search over the groups of users to serve |
| `batch.py` | whole runs of the diagonal variant, from first beliefs to codes, and the `Rule` that controls them |
| `moves.py` | the short annealing that tracking and the belief agents use, and the choice of a move when users move |
| `tuning.py`, `tuned.toml` | the tuned schedules, and the laws that scale them to other systems |
"""
