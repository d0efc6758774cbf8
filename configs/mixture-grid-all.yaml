# The grid with Adam and the four optimisers side by side (about 8 minutes on a CPU).
format_version: 2
extends: mixture-grid
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
