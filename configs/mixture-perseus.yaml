# The ring with SecondOrderPerseus.
format_version: 2
extends: mixture
optimizer: SecondOrderPerseus
