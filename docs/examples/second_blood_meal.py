"""A second infectious blood meal on day 4, with its own gametocytes and antibodies."""

import compartmental as cm

one_meal = cm.load("sporogony")
GlM, GlF, Gl0, m = (one_meal[name] for name in ("GlM", "GlF", "Gl0", "m"))
day = cm.Parameter("t_meal", 4)

meal = cm.Event("second meal", at=day, set={GlM: GlM + m * Gl0, GlF: GlF + (1 - m) * Gl0})
fresh = cm.where(cm.t >= day, one_meal["Ea0"] * cm.exp(-one_meal["beta_a"] * (cm.t - day)), 0)
two_meals = one_meal.replace("Ea", one_meal["Ea"] + fresh) + meal

print(one_meal.diff(two_meals))
comparison = cm.compare({"one meal": one_meal, "two meals": two_meals}, show=["O", "S"])
print(comparison)
comparison.save("second_blood_meal.png")
