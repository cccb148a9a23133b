"""Malaria with mosquitoes that go round breeding site, questing and resting, cycle by cycle."""

from __future__ import annotations

import numbers
from collections.abc import Iterator

import compartmental as cm
from compartmental_models._tables import human, loose_fraction, loose_rate, mosquito

_PLACES = {"v": "at the breeding site", "w": "questing", "u": "resting"}
_INCUBATION = 2  # cycles from infection to infectiousness


def build(cycles: int = 3) -> cm.Model:
    """Humans, and mosquitoes by feeding cycle, with a treatment that kills mosquitoes."""
    if not isinstance(cycles, numbers.Integral) or cycles < 3:
        raise cm.ModelError(f"cycles must be a whole number, at least 3, but got {cycles!r}.")

    L = loose_rate("L", 50, "eggs in a batch", "count")
    nu_A = loose_rate("nu_A", 0.1, "emergence")
    xi_v = loose_fraction("xi_v", 0.5, "adults per emergence")
    mu_A1 = loose_rate("mu_A1", 0.2, "aquatic death")
    mu_A2 = loose_rate("mu_A2", 2e-5, "aquatic crowding", "per head per day")
    a = loose_rate("a", 1, "leaving to quest")
    kappa = loose_rate("kappa", 250, "other sources of blood", "people")
    b_w = loose_rate("b_w", 1, "biting")
    q_w = loose_fraction("q_w", 0.8, "chance of a meal")
    rho = loose_rate("rho", 0.4, "return to the breeding site")
    theta = loose_fraction("theta", 0.8, "chance to go round again")
    mu = {
        place: loose_rate(f"mu_{place}", value, f"death of adults {_PLACES[place]}")
        for place, value in (("v", 0.08), ("w", 0.12), ("u", 0.06))
    }
    p_hw = loose_fraction("p_hw", 0.3, "chance that a bite infects the mosquito")
    p_wh = loose_fraction("p_wh", 0.2, "chance that a bite infects the human")
    alpha = loose_fraction("alpha", 0.5, "chance to survive treated blood")
    r_h = loose_rate("r_h", 0.01, "recovery")
    delta_h = loose_rate("delta_h", 0.02, "treatment")
    gamma_h = loose_rate("gamma_h", 1 / 28, "loss of protection")
    mu_h = loose_rate("mu_h", 4.5e-5, "human death")
    lambda_h = _own("lambda_h", mu_h, "human birth")

    Sh = human("Sh", "susceptible", 990)
    Ih = human("Ih", "infectious", 10, infected=True)
    Th = human("Th", "treated, with blood that kills mosquitoes", 0)
    Nh = cm.Observable("Nh", Sh + Ih + Th, unit="people", description="all humans")
    A = cm.Compartment("A", 1000, unit="mosquitoes", description="aquatic stage")

    # The chances that a bite ends in a meal and the mosquito lives: infected, not, or either.
    P_I = cm.Observable("P_I", q_w * p_hw * Ih / Nh, description="fed and infected")
    P_S = cm.Observable(
        "P_S", q_w * (Sh + (1 - p_hw) * Ih + alpha * Th) / Nh, description="fed, not infected"
    )
    P = cm.Observable("P", q_w * (Sh + Ih + alpha * Th) / Nh, description="fed")

    def cycle(k: int) -> Iterator[cm.Flow]:
        a_k = _own(f"a{k}", a, f"leaving to quest in cycle {k}")
        b_k = cm.Observable(f"b{k}", a_k * Nh / (Nh + kappa), description=f"questing, cycle {k}")
        for j in _histories("v", k):
            yield cm.Transition(_adult("v", k, j), _adult("w", k, j), b_k)
            meals = {_adult("u", k, j): P} if j else {_adult("u", k): P_S, _adult("u", k, k): P_I}
            yield cm.Branch(_adult("w", k, j), meals, b_w)
        for j in _histories("u", k):
            resting = _adult("u", k, j)
            rho_X = _own(f"rho_{resting.name}", rho, f"return of {resting.name}")
            yield cm.Production(resting, A, L * rho_X)
            if k < cycles:
                yield cm.Transition(resting, _adult("v", k + 1, j), rho_X)
            else:
                theta_X = _own(
                    f"theta_{resting.name}", theta, f"chance that {resting.name} goes on"
                )
                yield cm.Branch(resting, {_adult("v", k, j and max(j - 1, 1)): theta_X}, rho_X)

    classes = [(p, k, j) for k in range(1, cycles + 1) for p in _PLACES for j in _histories(p, k)]
    adults = {_adult(place, k, j): place for place, k, j in classes}
    infectious = [_adult(p, k, j) for p, k, j in classes if p == "w" and 0 < j <= k - _INCUBATION]

    return cm.Model(
        "gonotrophic",
        [
            [A, *adults, Sh, Ih, Th],
            cm.Branch(A, {_adult("v", 1): xi_v}, nu_A),
            cm.Outflow(A, mu_A1 + mu_A2 * A),
            [cycle(k) for k in range(1, cycles + 1)],
            [
                cm.Outflow(X, _own(f"mu_{X.name}", mu[place], f"death of {X.name}"))
                for X, place in adults.items()
            ],
            cm.Inflow(Sh, lambda_h * Nh),
            cm.Infection(Sh, Ih, p_wh * q_w * b_w * cm.total(infectious) / Nh),
            cm.Transition(Ih, Sh, r_h),
            cm.Transition(Ih, Th, delta_h),
            cm.Transition(Th, Sh, gamma_h),
            [cm.Outflow(each, mu_h) for each in (Sh, Ih, Th)],
        ],
        horizon=730,
        time_unit="days",
        description="Malaria with adult mosquitoes followed through each feeding cycle, one "
        "aquatic stage, and a human treatment whose blood kills mosquitoes. Sw2 is susceptible and "
        "questing in cycle 2; Iw3_1 is questing in cycle 3 and was infected in cycle 1.",
        source="A three-stage model of malaria transmission with human treatment and mosquito "
        "demography, in the framework of Ngwa and co-workers. Its title and authors are "
        "not known.",
        notes=[
            "Chosen: every value, typical range and initial value, and the horizon, as a "
            "plausible illustration. The paper has no numbers.",
            "Each class has rates of its own, such as mu_Iw3_1, which follow the shared ones "
            "until they are set.",
        ],
    )


def offspring_number(model: cm.Model) -> float:
    """How many eggs one egg leads to when mosquitoes are scarce. They die out unless it exceeds 1.

    It is the next-generation number of the uninfected mosquitoes, with egg laying as the new cases.
    """
    compartments = model.compartments.values()
    insects = [c.name for c in compartments if c.population != "humans"]
    healthy = [name for name in insects if not model[name].infected]
    laying = [name for name, flow in model.flows.items() if isinstance(flow, cm.Production)]
    extinct = model.with_initial(dict.fromkeys(insects, 0)).next_generation().state
    return model.r0(infected=healthy, new=laying, at=extinct)


def r0_terms(model: cm.Model) -> list[float]:
    """The terms that add up to R0², one for each cycle in which a mosquito can be infected."""
    terms = model.next_generation().terms
    order = list(model.compartments)
    return [terms[cycle] for cycle in sorted(terms, key=lambda c: min(map(order.index, c)))]


def _histories(place: str, k: int) -> list[int]:
    """The cycles in which a mosquito here may have been infected. 0 stands for never."""
    return [0, *range(k if place == "u" else k - 1, 0, -1)]


def _adult(place: str, k: int, j: int = 0) -> cm.Compartment:
    history = f"infected in cycle {j}" if j else "susceptible"
    return mosquito(
        f"I{place}{k}_{j}" if j else f"S{place}{k}",
        f"{_PLACES[place]} in cycle {k}, {history}",
        100 if (place, k) == ("v", 1) else 0,
        infected=j > 0,
    )


def _own(name: str, shared: cm.Parameter, meaning: str) -> cm.Parameter:
    """A rate of one class, which follows the shared one until it is set."""
    return cm.Parameter(name, shared, bounds=shared.bounds, unit=shared.unit, description=meaning)
