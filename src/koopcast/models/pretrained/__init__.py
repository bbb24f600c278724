"""A network that is pretrained on other load. Eight weeks of load and weather come in, and quantiles go out.

It is a member of the default model, and is also `model=pretrained` by itself. Read network.py first.

- A forecast: own_network.py calls inputs.py and then network.py, which uses context.py and like_days.py.
- Covariates: covariate_roles.py and forcing.py lay them out. response_layer.py, the DMD layer, finds their effect on
  the observables of lifting.py.
- A fit: fine_tuning.py loads the weights, and trains them further if `model.epochs` asks for that.
- Pretraining: pretraining.py, corpus_datamodule.py, fitted_effect.py and muon.py. weights.py saves the result.

In shapes, "window" runs through the origins of each series in turn, and "target" through the leads that are forecast.
"""
