"""A network that is pretrained on other load. Eight weeks of load come in, and a median and quantiles go out.

It is a member of the default model, and is also `model=pretrained` by itself. Read network.py first.

- A forecast: tuned_network.py calls network_input.py and then network.py, which uses context.py and like_days.py.
- Fine-tuning on the user's load: fine_tuning.py and adapter.py.
- Pretraining: pretraining.py, corpus_datamodule.py and muon.py. weights.py saves the result.

In shapes, "window" runs through the origins of each series in turn, and "target" through the leads that are forecast.
"""
