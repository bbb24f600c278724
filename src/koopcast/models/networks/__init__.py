"""Neural baselines. Each `*_model` file trains the network in the `*_predictor` file beside it."""
