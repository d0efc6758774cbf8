# The ring with HGD.
format_version: 2
extends: mixture
optimizer: HGD
