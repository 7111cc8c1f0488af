"""The fused form of the diagonal variant: a whole run in one compiled loop.

It serves small stacks on any channel, with a built-in objective, and without a precoder, a band or phase errors. There
it makes the same iterations as `diagonal.py`, and tests hold it to that. Only the stop differs: each fused run ends
when it has settled itself. It is several times as fast, since a run stays in the processor's cache, and never returns
to Python or calls BLAS.

| file | what it holds |
|---|---|
| `run.py` | `FusedRuns`, which sets runs up, and `can_be_fused`, which says for which problems |
| `arrays.py` | the arrays of a run |
| `steps.py` | the loop, with the seven steps of `iteration.py` |
| `corrections.py` | the two networks that the policy `unfolded` puts into that loop |
| `layout.py` | where each atom sits in an array, so that the mirror symmetry of W saves three quarters of the work |
| `passes.py` | the passes through the stack in that layout |
"""
