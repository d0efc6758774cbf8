# Gap against iterations and time at orders 1, 2 and 3, beside the theory (about a minute).
format_version: 3
recipe: rates
size: 20
horizon: 2
steps: 200  # order 1 takes ten times as many
