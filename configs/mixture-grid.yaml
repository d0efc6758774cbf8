# A 5x5 grid of Gaussians with ConsensusOpt (about 2 minutes on a CPU).
format_version: 1
extends: mixture
shape: grid
deviation: 0.0125
steps: 10000
measure_every: 1000
presets:
  ConsensusOpt: {gamma: 0.15}
