# The ring with HGD.
format_version: 1
extends: mixture
optimizer: HGD
