"""Statistical baselines. Each `*_model` file fits what is in the `*_predictor` file beside it."""
