# The Dirac-GAN with five optimisers side by side (under a minute).
format_version: 2
recipe: dirac
# From start=[1,1], HGD walks away from the equilibrium while the field's norm falls.
start: [0.5, 0.5]
steps: 600
average: null
log_every: 1
measure_every: 1
optimizer:
  name: GDA,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  default:
    lr: 0.5
    gamma: 1.0
    # Guesses, for the methods that cannot run without constants.
    order: 2
    lipschitz: 1.0
    field_lipschitz: 1.0
    modulus: 0.1
    radius: 1.0
    tol: 1.0e-6
  # The best of six rates and two pairs of betas.
  Adam: {lr: 0.03, betas: [0.0, 0.99]}
