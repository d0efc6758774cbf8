# A small DCGAN on CIFAR-10 with ConsensusOpt (5 to 15 minutes on a CPU).
format_version: 1
recipe: cifar10
steps: 5600
decay: 0.8
batch_size: 32
latent: 64
width: 16
activation: leaky-relu
average: 0.995
measure_every: 280
checkpoint_every: 280
optimizer:
  name: ConsensusOpt
presets:
  default:
    lr: 5.0e-4
    gamma: 0.3
    base: RMSprop
    alpha: 0.9
    betas: [0.5, 0.999]
    max_products: 4
    subproblem_tol: 0.25
    # Guesses, for the methods that cannot run without constants.
    order: 2
    lipschitz: 1000.0
    field_lipschitz: 100.0
    modulus: 1.0
    radius: 10.0
    tol: 1.0e-3
  # Where a preset has a discriminator_lr, lr is the generator's alone.
  ConsensusOpt: {lr: 1.0e-3, discriminator_lr: 5.0e-4, gamma: 0.05, alpha: 0.99}
  Alternating: {base: Adam, lr: 1.0e-3, discriminator_lr: 3.0e-4, betas: [0.0, 0.99]}
  ExtraGradient: {base: Adam}
  OptimisticGradient: {base: Adam}
  SecondOrderPerseus: {precondition: 0.9, max_step_size: 1.0e-3}
