# A 5x5 grid of Gaussians with ConsensusOpt (about a minute on a CPU).
format_version: 3
extends: mixture
shape: grid
extent: 2.0
deviation: 0.025
steps: 5000
r1: 0.03  # without it, a neural discriminator lets the generator miss modes
presets:
  Adam: {lr: 2.0e-3}
  # With auto's own values, these two miss modes.
  ConsensusOpt: {brake: 0.15, noisy_every: null}
  HGD: {r1: 0.0, noise_below: null}
  SecondOrderPerseus: {brake: 1.5}  # auto's own, in place of the ring's
