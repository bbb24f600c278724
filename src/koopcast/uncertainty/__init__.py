"""The errors of past forecasts come in. Intervals, sample paths and weights for combining forecasts go out.

Read levels.py first, for the quantile levels that the other files share.

- Fitted once: error_quantiles.py makes intervals, copula.py correlates the sample paths, and saturation.py narrows
  the top of a band.
- Learned online, from the sums in recent_errors.py: mix.py weighs member forecasts, and tracked_bands.py scales a band.
- mint.py makes the forecasts of a tree add up.
"""
