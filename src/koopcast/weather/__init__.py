"""Turns weather observations and forecasts into the covariates that a model reads, with samples of their error.

In: a `LoadData` and the weather that it carries. The record types are in `data/weather_records.py`.
Out: covariate arrays [1 or series, step, covariate] and, for a forecast, `WeatherScenarios`.

Read `fitted_weather.py` first: it resolves a forecast's weather, once, into arrays. `history.py` does the same for a
fit. No later stage looks at stations, issues or ensemble members. The steps are:

1. `checks/` sets bad values aside.
2. `stations.py` weighs each series' stations, during a fit.
3. `postprocessing.py` corrects the weather forecast and samples its error. It uses `verification.py` for the bias and
   the error's size, `error_gp.py` for the error's correlations, and `climate.py` for normal weather.
4. `load_spread.py` widens the load's quantiles by the effect of those samples.

A `WeatherSource` (`source.py`) fetches the weather that a `WeatherNeed` (`need.py`) describes. `open_meteo/` is one,
and `providers.py` lists them all.

Terms: an *issue* is one weather forecast, as it was published. A *site* is a weighted blend of stations. A *departure*
is a value minus its normal. `as_of` is a time in seconds from 1970, and only weather that was known by then is used.
"""
