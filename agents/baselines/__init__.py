"""The baselines other than the paper's optimiser.

| agent | file | method |
|---|---|---|
| `random` | `random_codes.py` | random codes, without any search |
| `greedy` | `greedy.py` | a fixed rule on the observation that the policies see |
| `gradient` | `gradient.py` | L-BFGS on continuous phases, which are then rounded to codes |
| `anneal` | `anneal.py` | simulated annealing. `annealer.py` has its runs, and `sweeps.py` their compiled inner loop |
| `projected-gradient` | `projected_gradient.py` | the gradient ascent of An et al., with water-filling |
| `successive-refinement` | `successive_refinement.py` | one atom after another takes its best code |
| `codebook` | `codebook.py` | the best of many random configurations |
| `exhaustive` | `exhaustive.py` | every configuration of a tiny system |

`published.py` has what the three methods from the literature share.
"""
