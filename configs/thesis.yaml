# The two-variable experiments of section 4.14 in Lai (2020) (under a minute).
format_version: 3
recipe: thesis
start: [5.0, 5.0]
lr: 0.01
couplings: [3.0, 10.0]
descent_steps: [300, 150]
consensus_steps: [100, 15]
consensus_gammas: [0.1, 1.0, 10.0]
consensus_lrs: [0.1, 0.01, 0.001]
