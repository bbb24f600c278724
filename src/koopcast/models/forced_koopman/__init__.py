"""The default model: y(t) = m(t) + a(t) z(t), as in docs/methods.md.

`predictor` forecasts, with the `response` m. `model` fits it, by the closed-form solves in the `fit_*` files, as `plan`
decides from the length of the history. The `kicked_*` files are its form under `forcing=gp`.
"""
