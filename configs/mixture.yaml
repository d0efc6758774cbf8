# A ring of 8 Gaussians with ConsensusOpt and SOAP at a constant rate (under a minute on a CPU).
format_version: 1
recipe: mixture
steps: 3000
latent: 2
optimizer:
  name: ConsensusOpt
presets:
  default:
    lr: 1.5e-3
    gamma: 1.0
    base: RMSprop
    alpha: 0.9
    betas: [0.5, 0.999]
    max_products: 2
    subproblem_tol: 0.25
    # Guesses, for the methods that cannot run without constants.
    order: 2
    lipschitz: 1000.0
    field_lipschitz: 100.0
    modulus: 1.0
    radius: 10.0
    tol: 1.0e-3
  # With a long memory for squared gradients, steps shrink as the gradients do.
  ConsensusOpt: {base: SOAP, lr: 2.5e-3, betas: [0.0, 0.9999], gamma: 1.0, every: 4}
  GDA: {base: SOAP, lr: 5.0e-4, betas: [0.0, 0.9999]}
  Alternating: {base: Adam, lr: 5.0e-4, betas: [0.0, 0.99]}
  ExtraGradient: {base: Adam, lr: 1.0e-3}
  HGD: {lr: 1.0e-3}
  SecondOrderPerseus: {precondition: 0.9, max_step_size: 1.0e-2}
