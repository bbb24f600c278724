"""Statistical baselines: seasonal naive, ARIMA, two Gaussian processes, and three learners on a table of features.

Windows of scaled load come in, and point forecasts [series, origin, lead] go out. Each `*_predictor.py` makes the
forecast, and the `*_model.py` beside it does the fitting. Read `seasonal_naive_predictor.py` and its model first: they
are the smallest pair.
"""
