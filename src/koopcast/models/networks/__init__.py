"""Neural baselines: an LSTM and a temporal convolutional network (TCN) that give quantiles, and a recursive LSTM.

Windows of scaled load come in, and forecasts [series, origin, lead] and their quantiles go out. Each `*_model.py`
trains the network in the `*_predictor.py` beside it. Read `quantile_predictor.py` first: the LSTM and the TCN only
supply its encoder.
"""
