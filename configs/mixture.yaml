# A ring of 8 Gaussians with ConsensusOpt (under a minute on a CPU).
format_version: 3
recipe: mixture
steps: 4000
average_warmup: true
latent: 2
penalty_every: 2
measure_every: 100
optimizer: ConsensusOpt
presets:
  Adam: {lr: 1.0e-3, betas: [0.5, 0.99]}
  GDA: {base: OptimisticSOAP, lr: 3.0e-3, betas: [0.0, 0.99], optimism: 0.0, anneal_after: null}
  HGD: {loss: linear, batch_size: 512}
  # With auto's own brake, the samples of these two slip off the modes.
  ConsensusOpt: {brake: 0.1}
  SecondOrderPerseus: {brake: 0.6}
