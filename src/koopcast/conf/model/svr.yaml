_target_: koopcast.models.baselines.tabular_model.SVR
examples: 1500
gamma: 0.3  # the Gaussian kernel's gamma, before it is divided by the number of features
epsilon: 0.1
modes: 16  # how many SVD modes of the horizon are forecast, each by a separate SVR
