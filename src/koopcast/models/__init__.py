"""The forecasting models. Windows of scaled load come in, and quantiles [series, origin, lead, level] go out.

Read predictor.py and model.py first. A `Predictor` is a plain torch module that forecasts and is saved. A `Model` is
the LightningModule that fits a predictor, on the windows from datamodule.py. learning_predictor.py is the base of the
predictors that go on learning after the fit.

Each family of models has a folder, and forced_koopman/ is the default. A family's `__init__` imports nothing, so that
a forecast does not wait for Lightning to be imported.
"""
