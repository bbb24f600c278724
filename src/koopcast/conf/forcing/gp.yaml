kind: gp
tasks: correlated  # or independent
exact_limit: 200  # exact up to this many examples
approximation: recent  # past the limit: recent, inducing, or none to refuse
linear_mean: true
validate_noise: true
