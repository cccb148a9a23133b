"""A new strain arrives where an old one is endemic. Each partly protects against the other."""

import compartmental as cm

beta, gamma, mu, cross = cm.parameters(beta=0.3, gamma=0.1, mu=0.002, cross=0.7)
S, R = cm.Compartment("S", 990), cm.Compartment("R")
I = cm.Compartment("I", infected=True)
N = S + I + R

model = cm.Model(
    "two strains",
    [
        cm.Infection(S, I, beta * I / N),
        cm.Transition(I, R, gamma),
        cm.Inflow(S, mu * N),
        [cm.Outflow(each, mu) for each in (S, I, R)],
    ],
    horizon=2000,
    time_unit="days",
).stratify(
    cm.Strains(
        "strain",
        ["wild", "new"],
        only=["I", "R"],
        values={"beta": [0.3, 0.25]},
        initial={"I": [10, 0]},
        cross_protection=[[1, cross], [cross, 1]],
    )
)
alone, invading = model.r0(strain="new"), model.r0(strain="new", resident="wild")
print(f"The new strain has R0 {alone:.3f} alone, and {invading:.3f} beside the old one.")

model += cm.Event("arrival", at=1000, set={model["I[new]"]: model["I[new]"] + 1})

run = model.simulate()
print(f"The new strain peaks at {run.peak('I[new]').value:.1f} cases.")
run.plot("I[wild]", "I[new]").savefig("two_strains.png")
