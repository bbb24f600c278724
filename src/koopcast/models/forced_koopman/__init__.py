"""The default model: a mix of five member forecasts. Windows of scaled load come in, and quantiles go out.

Read predictor.py first. It describes the whole model, and names the file that has each detail.

model.py fits the model. The `fit_*` files solve its linear system in closed form, with the terms that plan.py allows
for the length of the history. The `kicked_*` files are the different model that `forcing=gp` selects.
"""
