_target_: koopcast.models.kernel_koopman.model.KernelKoopmanModel
window: 4w  # the snapshots that give the modes; null for all the history
delays: null  # null for two weeks, or less on under a month of history
eigenfunctions: 50
basis: 100  # kernel eigenfunctions in the Galerkin problem
neighbours: 200
theta: 1.0e-9
unalias: true  # tell apart the frequencies that a central difference confuses
exact_limit: 1200  # past this many snapshots, the kernel uses landmarks
clusters: auto  # or a count
largest_residual: 0.4  # modes above this are spurious and left out; null keeps all
forced: true  # carry forward what the modes leave
