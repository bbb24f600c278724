_target_: koopcast.models.baselines.egpr_model.EnsembleGP
window: 4w  # the span that the snapshots come from
block: 7d  # a snapshot is two blocks: the forecast of the second is conditioned on the first
stride: 1d  # the time between snapshots
