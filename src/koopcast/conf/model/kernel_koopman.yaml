_target_: koopcast.models.kernel_koopman.model.KernelKoopmanModel
window: 4w  # the span of history that the modes are fitted to; null for all the history
delays: null  # null for two weeks, or for less if the history is under a month
eigenfunctions: 50
basis: 100  # kernel eigenfunctions in the Galerkin problem
neighbours: 200
theta: 1.0e-9
unalias: true  # tell apart the frequencies that a central difference confuses
exact_limit: 1200  # past this many snapshots, the kernel uses landmarks
clusters: auto  # or a count
largest_residual: 0.4  # a mode with a larger residual is spurious, and is left out; null keeps all
forced: true  # also forecast the part of the load that the modes do not explain
