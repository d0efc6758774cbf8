# The ring with ExtraGradient and Adam (about 2 minutes on a CPU).
format_version: 1
extends: mixture
steps: 6000
decay: 0.7
latent: 16
loss: minimax
optimizer:
  name: ExtraGradient
