# The grid with Adam and the four optimisers side by side, built by auto.
format_version: 2
extends: mixture-grid
auto: true
r1: 0.03  # without it, Adam, ConsensusOpt and ExtraGradient miss modes
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  HGD: {r1: 0.0}
  # With auto's own values, the first slips off the modes, and the second is too slow.
  ConsensusOpt: {gamma: 2.0, brake: 0.1, betas: [0.5, 0.9999], noisy_every: 0, rebalance: 0}
  ExtraGradient: {brake: 2.0}
