# The grid with Adam and the four optimisers side by side.
format_version: 3
extends: mixture-grid
optimizer: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
