"""Forcing: the influences that drive the load, beyond what its linear system explains.

There are two kinds, and both take and return tensors.

- Forcing that is known ahead. `holidays_and_covariates.py` turns holidays, weather and events into regression columns.
- Random forcing, for the models in `models/forced_dmd`. A kick is what the linear system misses over one interval,
  in a few SVD modes. The inputs known before a kick come in, and its mean or a random draw goes out. `linear.py` is a
  regression, `gp.py` adds a Gaussian process, and `build.py` chooses between them.

Read `linear.py` first.
"""
