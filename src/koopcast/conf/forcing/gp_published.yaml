# Dylewsky et al.: an exact, zero-mean GP for each forcing mode.
kind: gp
tasks: independent
exact_limit: 1500
approximation: none
linear_mean: false
validate_noise: false
