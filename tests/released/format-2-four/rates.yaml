format_version: 1
recipe: rates
seed: 0
size: 20
horizon: 2
steps: 200
