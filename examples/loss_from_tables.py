"""From three tables to a loss distribution, and the loans that cause its tail."""

import jaxcredit as jc

pd_fit = jc.FrailtyModel().fit(jc.simulate_defaults(periods=20))
lgd_fit = jc.DownturnModel().fit(jc.simulate_lgds(5000))
book = jc.simulate_book(5000, loans_per_obligor=1.5)

loss = jc.simulate_loss(book, pd_fit, lgd_fit, link="cycle", correlation=0.3, progress=True)
print(loss.summary())
print(loss.contributions.nlargest(5, "es"))
print(f"ES 99.9%: {loss.es(0.999):,.0f} ± {loss.es(0.999).se:,.0f}")
jc.plot(loss).savefig("loss.png")
