# A ring of 8 Gaussians with ConsensusOpt over OptimisticSOAP (about a minute on a CPU).
format_version: 1
recipe: mixture
steps: 4000
decay: 0.5
average_warmup: true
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
  ConsensusOpt:
    base: OptimisticSOAP
    lr: 4.0e-3
    optimism: 0.0
    betas: [0.0, 0.99]
    anneal_after: 2000
    gamma: 0.3
    every: 4
  # With a long memory for squared gradients, steps shrink as the gradients do.
  GDA: {base: SOAP, lr: 5.0e-4, betas: [0.0, 0.9999]}
  Alternating: {base: Adam, lr: 5.0e-4, betas: [0.0, 0.99]}
  ExtraGradient: {base: Adam, lr: 1.0e-3}
  HGD: {lr: 1.0e-3}
  SecondOrderPerseus: {precondition: 0.9, max_step_size: 1.0e-2}
