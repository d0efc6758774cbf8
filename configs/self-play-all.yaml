# Self-play with Adam and the three optimisers that take neural players.
format_version: 3
extends: self-play
optimizer: Adam,ConsensusOpt,ExtraGradient,SecondOrderPerseus
