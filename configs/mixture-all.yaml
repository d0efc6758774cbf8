# The ring with Adam and the four optimisers side by side, built by auto.
format_version: 2
extends: mixture
auto: true
r1: 0.0
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  # With auto's own values, its samples slip off the modes now and then, and ‖ξ‖ does not fall.
  ConsensusOpt: {gamma: 1.0, brake: 0.1, betas: [0.0, 0.9999]}
  # With auto's momentum of 0.7, it slips too. Do not give Perseus this much: it can collapse.
  ExtraGradient: {betas: [0.9, 0.99]}
