# The grid with Adam and the four optimisers side by side, built by auto.
format_version: 2
extends: mixture-grid
auto: true
r1: 0.03  # without it, Adam, ConsensusOpt and ExtraGradient miss modes
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  HGD: {r1: 0.0}
  # With auto's own brake, the first slips off the modes, and the second is too slow.
  ConsensusOpt: {brake: 0.15}
  ExtraGradient: {brake: 2.0}
