format_version: 3
recipe: mixture
seed: 0
steps: 4000
seconds: 5.0
device: auto
optimizer:
  name: Adam,HGD,ConsensusOpt,ExtraGradient,SecondOrderPerseus
presets:
  Adam:
    auto: false
    lr: 0.001
    betas:
    - 0.5
    - 0.99
  HGD:
    lr: 0.006
    noise_below: 0.1
    settle_after: 1000
    optimism: 0.0
    betas:
    - 0.9
    - 0.99
    eps: 1.0e-20
    anneal_after: null
    rotate_positions: auto
    auto: false
    loss: linear
    batch_size: 512
    base: OptimisticSOAP
  ConsensusOpt:
    lr: 0.006
    damping: 2.0
    brake: 0.1
    settle_after: 1000
    rebalance: 0.5
    noise_below: 0.45
    noisy_every: 4
    optimism: 0.0
    betas:
    - 0.5
    - 0.99
    anneal_after: null
    rotate_positions: auto
    auto: false
    base: OptimisticSOAP
  ExtraGradient:
    lr: 0.006
    reach: 4.0
    brake: 1.5
    every: 4
    floor: 0.5
    settle_after: 1000
    rebalance: 0.5
    optimism: 0.0
    betas:
    - 0.7
    - 0.99
    anneal_after: null
    rotate_positions: auto
    auto: false
    base: OptimisticSOAP
  SecondOrderPerseus:
    max_products: 1
    lr: 0.006
    reach: 4.0
    brake: 0.6
    floor: 0.5
    settle_after: 1000
    rebalance: 0.5
    noise_below: 0.45
    noisy_every: 4
    optimism: 0.0
    betas:
    - 0.7
    - 0.99
    anneal_after: null
    rotate_positions: auto
    auto: false
    base: OptimisticSOAP
auto: true
warmup: 0
decay: 0.0
settle: 0.0
average: 0.999
average_warmup: true
compile: false
log_every: 50
measure_every: 100
checkpoint_every: 500
spectrum: 0
batch_size: 256
latent: 2
width: 64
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
depth: 4
