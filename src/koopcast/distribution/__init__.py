"""The forecast distribution, and two ways to make one without a fitted predictor.

In: quantiles for each series, from `prediction`. Out: a `Distribution`, which gives any quantile, sample paths and the
forecast table. Read `distribution.py` first. `fallback.py` serves a series that has no fitted model, and
`resampled_days.py` a load that switches on and off at random.
"""
