# The ring with ExtraGradient and Adam (about 2 minutes on a CPU).
format_version: 1
extends: mixture
optimizer:
  name: ExtraGradient
