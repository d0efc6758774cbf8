# A ring of 8 Gaussians with ConsensusOpt (under a minute on a CPU).
format_version: 2
recipe: mixture
steps: 4000
warmup: 100
decay: 0.36
average_warmup: true
latent: 2
penalty_every: 2
measure_every: 200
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
  Adam: &adam {lr: 1.0e-3, betas: [0.5, 0.99]}
  Alternating: {<<: *adam, base: Adam}
  GDA: &soap {base: OptimisticSOAP, optimism: 0.0, anneal_after: 0, lr: 3.0e-3, betas: [0.0, 0.99]}
  HGD: {<<: *soap, lr: 4.0e-3, betas: [0.9, 0.99], loss: linear, batch_size: 512}
  # With a long memory for squared gradients, steps shrink as the correction shrinks the gradients.
  ConsensusOpt:
    {<<: *soap, lr: 1.5e-3, discriminator_lr: 4.0e-3, betas: [0.0, 0.9999], gamma: 1.0, every: 2}
  # Without R1, these two drop modes on some seeds.
  ExtraGradient: &ahead {<<: *soap, betas: [0.8, 0.99], r1: 0.02}
  SecondOrderPerseus: {<<: *ahead, max_products: 1}
