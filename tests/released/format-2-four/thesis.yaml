format_version: 1
recipe: thesis
seed: 0
start:
- 5.0
- 5.0
lr: 0.01
couplings:
- 3.0
- 10.0
descent_steps:
- 300
- 150
consensus_steps:
- 100
- 15
consensus_gammas:
- 0.1
- 1.0
- 10.0
consensus_lrs:
- 0.1
- 0.01
- 0.001
sweep_couplings:
- 1.0
- 2.0
- 3.0
- 5.0
- 10.0
sweep_steps: 300
