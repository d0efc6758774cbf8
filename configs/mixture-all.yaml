# The ring with Adam and the four optimisers side by side, built by auto.
format_version: 2
extends: mixture
auto: true
r1: 0.0
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  # With auto's own values, its samples slip off the modes now and then.
  ConsensusOpt: {damping: 8.0, brake: 0.1}
