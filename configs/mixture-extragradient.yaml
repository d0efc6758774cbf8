# The ring with ExtraGradient.
format_version: 2
extends: mixture
optimizer: ExtraGradient
