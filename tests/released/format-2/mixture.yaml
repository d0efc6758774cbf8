format_version: 1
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
  Alternating:
    lr: 0.002
    discriminator_lr: 0.0005
    base: Adam
    betas:
    - 0.0
    - 0.99
  ExtraGradient:
    lr: 0.001
    base: Adam
  GDA:
    lr: 0.002
  HGD:
    lr: 0.001
  SecondOrderPerseus:
    precondition: 0.9
    max_step_size: 0.01
warmup: 0
decay: 0.0
average: 0.999
compile: false
log_every: 50
measure_every: 500
checkpoint_every: 500
spectrum: 0
batch_size: 2
latent: 1
width: 1
activation: relu
loss: minimax
penalty: 10.0
r1: 0.0
r2: 0.0
penalty_every: 1
field_batches: 32
shape: ring
extent: 1.0
deviation: 0.02
depth: 1
