# The ring with ExtraGradient.
format_version: 1
extends: mixture
optimizer: ExtraGradient
