_target_: koopcast.models.baselines.gpr_model.PeriodicGP
period: 1d
window: 4w
epochs: 4
batches_per_epoch: 15
learning_rate: 0.2
