"""The whole cycle, with its three mosquito compartments replaced by sporogony's eight."""

import compartmental as cm

cycle = cm.load("parasite_cycle")
Gb, rho, q, omega = (cycle[name] for name in ("Gb", "rho", "q", "omega"))

# The two papers use three names for different things. The mosquito is fed without pause, so it
# starts empty, its antibodies stay topped up, and its oocysts are always bursting.
mosquito = cm.load("sporogony").rename(alpha1="viable_m", alpha2="viable_f", p="p_gland")
mosquito = mosquito.replace("Ea", mosquito["Ea0"]).replace("k", mosquito["kappa"])
mosquito = mosquito.with_initial(GlM=0, GlF=0).without("Gl0")

m = mosquito["m"]
uptake = cm.Burst(Gb, {mosquito["GlM"]: rho * m, mosquito["GlF"]: rho * (1 - m)}, q * omega)
joined = cycle.without("Gm", "C", "Sm") + mosquito + uptake

assert joined.check().ok
print(joined.simulate().summary())
cycle.diff(joined).diagram(deaths=False).save("two_papers_joined.png")
