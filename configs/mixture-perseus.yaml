# The ring with SecondOrderPerseus.
format_version: 1
extends: mixture
optimizer: SecondOrderPerseus
