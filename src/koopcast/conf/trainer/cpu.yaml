# Arguments of Lightning's Trainer. Add others with a plus: +trainer.precision=bf16-mixed
accelerator: cpu
devices: 1
max_epochs: null  # null for model.epochs
max_steps: -1
gradient_clip_val: null
