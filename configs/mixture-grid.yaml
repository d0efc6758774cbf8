# A 5x5 grid of Gaussians with ConsensusOpt (about a minute on a CPU).
format_version: 2
extends: mixture
shape: grid
extent: 2.0
deviation: 0.025
steps: 5000
warmup: 150
measure_every: 250
presets:
  ConsensusOpt: {lr: 2.5e-3, discriminator_lr: 2.5e-3, gamma: 0.5, every: 4}
  Adam: {lr: 2.0e-3, r1: 0.03}
  ExtraGradient: {r1: 0.03}
  SecondOrderPerseus: {r1: 0.03}
