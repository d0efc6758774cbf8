format_version: 2
recipe: mixture
seed: 0
steps: 2
device: auto
optimizer:
  name: Alternating
presets:
  default:
    lr: 0.0015
    base: RMSprop
    betas:
    - 0.5
    - 0.999
    alpha: 0.9
    gamma: 1.0
    order: 2
    lipschitz: 1000.0
    max_products: 2
    subproblem_tol: 0.25
    modulus: 1.0
    radius: 10.0
    field_lipschitz: 100.0
    tol: 0.001
  Adam:
    lr: 0.001
    betas:
    - 0.5
    - 0.99
  Alternating:
    lr: 0.001
    base: Adam
    betas:
    - 0.5
    - 0.99
  GDA:
    lr: 0.003
    base: OptimisticSOAP
    betas:
    - 0.0
    - 0.99
    optimism: 0.0
    anneal_after: 0
  HGD:
    lr: 0.004
    base: OptimisticSOAP
    betas:
    - 0.9
    - 0.99
    optimism: 0.0
    anneal_after: 0
    loss: linear
  ConsensusOpt:
    lr: 0.0015
    discriminator_lr: 0.004
    base: OptimisticSOAP
    betas:
    - 0.0
    - 0.9999
    optimism: 0.0
    anneal_after: 0
    gamma: 1.0
    every: 2
  ExtraGradient:
    lr: 0.003
    base: OptimisticSOAP
    betas:
    - 0.8
    - 0.99
    optimism: 0.0
    anneal_after: 0
    r1: 0.02
  SecondOrderPerseus:
    lr: 0.003
    base: OptimisticSOAP
    betas:
    - 0.8
    - 0.99
    optimism: 0.0
    anneal_after: 0
    max_products: 1
    r1: 0.02
auto: false
warmup: 100
decay: 0.0
settle: 0.0
average: 0.999
average_warmup: true
compile: false
log_every: 50
measure_every: 200
checkpoint_every: 500
spectrum: 0
batch_size: 2
latent: 1
width: 1
activation: relu
loss: nonsaturating
penalty: 10.0
r1: 0.0
r2: 0.0
penalty_every: 2
field_batches: 32
shape: ring
extent: 1.0
deviation: 0.02
depth: 1
