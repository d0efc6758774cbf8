# The Dirac-GAN with five optimisers side by side (under a minute).
format_version: 3
recipe: dirac
# From start=[1,1], HGD walks away from the equilibrium while the field's norm falls.
start: [0.5, 0.5]
steps: 600
average: null
log_every: 1
measure_every: 1
auto: false  # these are the papers' plain steps
optimizer: GDA,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  GDA: {lr: 0.5}
  HGD: {lr: 0.5}
  ConsensusOpt: {lr: 0.5, gamma: 1.0}
  ExtraGradient: {lr: 0.5}
  Adam: {lr: 0.03, betas: [0.0, 0.99]}  # the best of six rates and two pairs of betas
