# Gap against iterations and time at orders 1, 2 and 3, beside the theory (about a minute).
format_version: 1
recipe: rates
size: 10
horizon: 4
steps: 300
