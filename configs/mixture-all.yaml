# The ring with Adam and the four optimisers side by side, built by auto.
format_version: 2
extends: mixture
auto: true
r1: 0.0
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  # With auto's own values, the samples of these three slip off the modes now and then.
  ConsensusOpt:  # with damping, ‖ξ‖ does not fall
    {gamma: 3.0, brake: 0.07, betas: [0.0, 0.9999], noisy_every: 0, rebalance: 0}
  ExtraGradient: {brake: 0.75}
  SecondOrderPerseus: {brake: 0.75, noisy_every: 0}
