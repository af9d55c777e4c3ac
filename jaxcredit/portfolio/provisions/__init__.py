"""Provisions under IFRS 9 and CECL: the loss model's expectation, month by month, with no default drawn.

`inputs` checks, and `calculation.calculate` is a function of what it gives. Neither reads or writes a file of
its own. `outlook` takes each scenario's PDs and LGDs from the loss model, `losses` runs the kernel, `staging`
and `overlays` apply the rules, and `sensitivity` and `totals` sum up.
"""
