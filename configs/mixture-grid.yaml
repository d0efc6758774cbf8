# A 5x5 grid of Gaussians with ConsensusOpt.
format_version: 1
extends: mixture
shape: grid
deviation: 0.0125
steps: 24000
