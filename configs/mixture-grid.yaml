# A 5x5 grid of Gaussians with ConsensusOpt (about 5 minutes on a CPU with compile=true).
format_version: 1
extends: mixture
shape: grid
deviation: 0.0125
steps: 24000
measure_every: 2000
presets:
  default: {lr: 1.0e-3}
