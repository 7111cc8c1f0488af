"""The channels from the last layer to the receivers, which are known by their covariances `R_k`.

- `placement.py` draws the receivers' positions, and moves them.
- `base.py` has `ChannelModel`, which turns positions into covariances.
- `models.py` has the built-in models, whose formulas are in `scattering.py`. Those include the paper's equations (3)
  and (4).
- `naming.py` gives a user's own model a name, and `own_models.py` calls it and checks its answers.
- `covariances.py` holds the result, `Channels`, as low-rank factors.
- `estimates.py` draws one channel realisation, for instantaneous CSI.
- `users.py` applies a scenario's settings to all of these.
"""
