"""Forecast the demo's macro series, and give the loss under that forecast. Run `jaxcredit demo` first."""

import jaxcredit as jc

SERIES = {"unemployment_rate": "difference", "output": "growth", "credit_spread": "level"}

outlook = jc.NowcastModel(series=SERIES, horizon=3).fit("jaxcredit-demo/macro.csv")
outlook.scenario.to_csv("forecast.csv", index=False)  # as `jaxcredit nowcast --out` writes it
print(outlook.levels)

pd_fit = jc.FrailtyModel(series=SERIES).fit("jaxcredit-demo/history.csv", "jaxcredit-demo/macro.csv")
for scenario in (None, "forecast.csv"):
    loss = jc.simulate_loss(
        "jaxcredit-demo/book.csv", pd_fit, 0.45, scenario=scenario, levels=[0.99], scenarios=20_000
    )
    print(f"{scenario or 'No scenario'}: expected loss {loss.expected:,.0f}, ES 99% {loss.es(0.99):,.0f}")
