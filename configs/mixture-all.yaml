# The ring with Adam and the four optimisers side by side (about 4 minutes on a CPU).
format_version: 2
extends: mixture
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
