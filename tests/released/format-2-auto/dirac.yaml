format_version: 2
recipe: dirac
seed: 0
steps: 2
device: auto
optimizer:
  name: SecondOrderPerseus
presets:
  default:
    lr: 0.5
    gamma: 1.0
    order: 2
    lipschitz: 1.0
    modulus: 0.1
    radius: 1.0
    field_lipschitz: 1.0
    tol: 1.0e-06
  Adam:
    lr: 0.03
    betas:
    - 0.0
    - 0.99
auto: false
warmup: 0
decay: 0.0
settle: 0.0
average: null
average_warmup: false
compile: false
log_every: 1
measure_every: 1
checkpoint_every: 500
spectrum: 0
start:
- 0.5
- 0.5
