kind: gp
tasks: correlated  # or independent
exact_limit: 200  # the GP is exact up to this many examples
approximation: recent  # past the limit: recent keeps the latest examples, inducing uses inducing points, none refuses
linear_mean: true
validate_noise: true
