_target_: koopcast.models.baselines.tabular_model.SVR
examples: 1500
gamma: 0.3  # of the Gaussian kernel, per feature
epsilon: 0.1
modes: 16  # of the horizon, each with its own machine
