"""Fit once, and use the fit in a job over several horizons."""

from pathlib import Path

import jaxcredit as jc

jc.save(jc.FrailtyModel().fit(jc.simulate_defaults(periods=20)), "frailty.zip")
jc.simulate_book(2000).to_parquet("book.parquet")
Path("job.toml").write_text("""
[defaults]
fit = "frailty.zip"

[lgd]
value = 0.45

[book]
file = "book.parquet"

[variants.three_years]
simulation.horizon = 3
""")
print(jc.run("job.toml", out="results").summary())
