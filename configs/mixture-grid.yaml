# A 5x5 grid of Gaussians with ConsensusOpt (about 3 minutes on a CPU with compile=true).
format_version: 1
extends: mixture
shape: grid
deviation: 0.0125
steps: 16000
decay: 0.8
measure_every: 2000
presets:
  default: {gamma: 3.0}
  GDA: {discriminator_lr: 7.0e-4}
