# The ring with Adam and the four optimisers side by side.
format_version: 3
extends: mixture
optimizer: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
