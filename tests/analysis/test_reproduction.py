import math

import numpy as np
import pandas as pd
import pytest
import sympy
from support import HIGH_TRANSMISSION, I, N, R, S, beta, gamma, model_of, shared, sir

import compartmental as cm
from compartmental_models import gonotrophic
from compartmental_plugins import Vaccination

mu = cm.Parameter("mu", 0.02)
DEATHS = [cm.Outflow(c, mu) for c in (S, I, R)]
V = cm.Compartment("V")


def high():
    return cm.load("transmission_blocking").with_values(HIGH_TRANSMISSION)


def evaluated(formula, values):
    return float(formula.subs({sympy.Symbol(name): value for name, value in values.items()}))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (sir(), 3),
        (sir().with_initial(R=500), 2),
        (sir(cm.Transition(R, S, 0.01)).with_initial(R=500), 3),
        (sir(cm.Inflow(S, mu * N), DEATHS), 2.5),
        (sir(DEATHS), 2.5),
        (model_of(cm.Flow({S: 1, I: 1}, {I: 2}, beta * S * I), cm.Outflow(I, gamma)), 3000),
        (model_of(cm.Fusion([S, I], V, beta), cm.Burst(V, {I: 2}, 1), cm.Outflow(I, 100)), None),
        (sir(cm.Inflow(S, 8), DEATHS).replace("S->I", cm.Infection(S, I, beta * I)), 1000),
        (sir(cm.Inflow(S, S * (1 - S / 50))).replace("S->I", cm.Infection(S, I, beta * I)), 150),
        (sir().replace("S->I", cm.Infection(S, I, 1 - cm.exp(-beta * I / N))), 3),
        (sir().apply(Vaccination(0.03, waning=0.01)), 0.75),
        (sir().with_stages("I", 4), 3),
        (cm.load("seir"), 3),
        (cm.load("ross_macdonald"), math.sqrt(0.3**2 * 0.2 * 0.5 * 2 / (0.02 * 0.1))),
    ],
)
def test_r0_and_its_formula_are_the_textbooks(model, expected):
    options = {} if expected else {"infected": ["I", "V"]}
    expected = expected or 2 * 0.3 * 990 / (0.3 * 990 + 100)
    generation = model.next_generation(**options)
    assert generation.r0 == pytest.approx(expected, rel=0.01 if options else 1e-10)
    assert evaluated(generation.formula(), model.values | generation.state) == pytest.approx(
        generation.r0
    )


def test_the_matrices_the_state_and_the_formula_of_seir():
    generation = cm.load("seir").next_generation()
    assert pytest.approx(np.array([[0, 0.3], [0, 0]])) == generation.F
    assert pytest.approx(np.array([[0.2, 0], [-0.2, 0.1]])) == generation.V
    assert generation.state == {"S": 1000, "E": 0, "I": 0, "R": 0}
    assert generation.latex() == r"\mathcal{R}_0 = \frac{\beta}{\gamma}"
    assert generation.notes == []


def test_the_defaults_can_be_overridden():
    assert sir().r0(at={"S": 250, "R": 750}) == pytest.approx(0.75)
    assert cm.load("seir").r0(new=["S->E", "E->I"]) == pytest.approx(math.sqrt(3))
    seasonal = sir(cm.Event("e", at=1, set={beta: 0})).scale("beta", cm.Seasonal("s", 1, 0.5, 10))
    with pytest.warns(cm.ModelWarning, match="have acted by t = 5"):
        generation = seasonal.next_generation(time=5)
    assert generation.r0 == pytest.approx(1.5)
    assert generation.notes[:2] == [
        "Time-dependent terms are frozen at t = 5.",
        "Events are left out ('e').",
    ]


def test_an_import_is_left_out_of_both_r0_and_the_state():
    generation = sir().replace("S->I", cm.Infection(S, I, beta * I / N + 0.001)).next_generation()
    assert generation.r0 == pytest.approx(3)
    assert "Imports of infection are left out ('S->I')" in generation.notes[0]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (cm.load("midgut"), r"infected=True"),
        (sir().without("I->R"), "V is not a non-singular M-matrix.*'I'"),
        (
            sir(cm.Transition(R, I, 0.1)).replace("R", cm.Compartment("R", infected=True)),
            "V is not a non-sing",
        ),
        (sir(cm.Production(I, I, 0.2)), "V is not a non-singular"),
        (sir().scale("S->I", cm.Parameter("sign", -1)), "F is not non-negative"),
        (
            cm.load("seir") + cm.Flow({cm.load("seir")["E"]: 1}, {}, cm.load("seir")["I"]),
            "'I' drains 'E'",
        ),
        (sir().without("S->I"), "No flow brings new infections"),
        (sir(cm.Inflow(S, 0.1 * N)), "does not settle"),
        (sir(cm.Inflow(S, 5)), "does not settle"),
    ],
)
def test_where_the_method_does_not_apply_it_says_why(model, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        model.r0()


def test_the_reproduction_number_along_a_run():
    run = sir(cm.Event("lockdown", at=30, set={beta: 0.15})).simulate(100, points=21)
    assert run.reproduction_number() == pytest.approx(run["beta"] / 0.1 * run["S"] / 1000)
    endemic = cm.load("ross_macdonald").simulate(times=[5000])
    assert endemic.reproduction_number() == pytest.approx([1])


@pytest.mark.parametrize(
    ("beta2", "table", "printed"),
    [
        (1e-5, 1.46208, 2.47156),
        (5e-6, 0.86097, 1.65899),
        (3e-6, 0.55612, 1.15339),
        (2e-6, 0.385496, 0.83522),
    ],
)
def test_parasite_cycle(beta2, table, printed):
    model = cm.load("parasite_cycle").with_values(beta2=beta2)
    assert (model.r0(), model.with_values(mu_r=0.0083).r0()) == pytest.approx(
        (table, printed), abs=5e-6
    )
    assert "'->Sh'" in model.next_generation().notes[0]


def test_the_formula_of_parasite_cycle_is_the_papers():
    b, supply, mu_r, mu_m, a, mu_ir, p, r, d, mu_tr = sympy.symbols(
        "beta2 Lambda_r mu_r mu_m alpha2 mu_ir p r2 delta2 mu_tr"
    )
    cells = supply / mu_r
    printed = b * cells / (b * cells + mu_m) * a / (a + mu_ir) * p * r * d / (d + mu_tr)
    assert sympy.cancel(cm.load("parasite_cycle").next_generation().formula() - printed) == 0


@pytest.mark.parametrize(
    ("values", "expected"),
    [({}, 0.499737), ({"alpha_h": 0}, 5.051599), ({"alpha_h": 1e9}, 0.259174)],
)
def test_transmission_blocking(values, expected):
    model = high().with_values(values)
    assert model.r0() == pytest.approx(expected, abs=5e-7)
    assert evaluated(high().next_generation().formula(), model.values) == pytest.approx(
        expected, abs=5e-7
    )


def test_the_papers_bifurcation_example_is_far_from_one():
    example = {"p_e": 0.75, "zeta_e": 0.01, "b": 2}
    numbers = [m.with_values(example).r0() for m in (cm.load("transmission_blocking"), high())]
    assert numbers == pytest.approx([0.0398, 0.2872], abs=5e-5)


def test_gonotrophic_r0_has_three_terms_and_ignores_alpha():
    model = cm.load("gonotrophic")
    assert (model.r0(), model.with_values(alpha=0).r0()) == pytest.approx([3.063582] * 2, abs=5e-7)
    assert gonotrophic.r0_terms(model) == pytest.approx([5.145881, 2.324509, 1.915146], abs=5e-7)
    assert model.next_generation().state["A"] == pytest.approx(9.098671 * 0.3 / 2e-5)
    assert model.with_values(L=4.9).r0() == 0


@pytest.mark.parametrize(("cycles", "expected"), [(3, 10.098671), (4, 10.407681), (8, 10.767732)])
def test_the_offspring_number_is_the_papers_formula(cycles, expected):
    model = cm.load("gonotrophic", cycles=cycles)
    assert gonotrophic.offspring_number(model) == pytest.approx(expected, abs=5e-7)
    w = [0.8 * b / (b + 0.08) / 1.12 * 0.4 / 0.46 for b in [0.8, 0.4, *[0.8] * (cycles - 2)]]
    batches = np.cumprod(w)
    formula = 2 * 0.5 / 3 * (batches[:-1].sum() + batches[-1] / (1 - 0.8 * w[-1]))
    assert gonotrophic.offspring_number(model.with_values(a2=0.5, L=2)) == pytest.approx(formula)


@pytest.mark.filterwarnings("ignore:.*loses the strain")
@pytest.mark.parametrize("name", ["seir", "transmission_blocking", "parasite_cycle", "gonotrophic"])
def test_equal_strata_leave_r0_as_it_was(name):
    model = cm.load(name)
    age = cm.Strata(
        "age", ["y", "o"], shares=[0.7, 0.3], moves={("y", "o"): 0.01, ("o", "y"): 0.02}
    )
    strains = cm.Strains("age", age.labels, shares=age.shares, moves=age.moves)
    once, part = model.stratify(age), model.stratify(strains, only=list(model.compartments)[-3:])
    twice = once.stratify(cm.Strata("patch", ["a", "b", "c"], shares=[0.5, 0.5, 0]))
    assert [m.r0() for m in (once, part, twice)] == pytest.approx([model.r0()] * 3, rel=1e-8)


def test_r0_with_contact_matrices_small_and_large():
    contacts = np.random.default_rng(0).uniform(0, 2, (12, 12))
    model = cm.load("seir").stratify(cm.Strata("age", range(12), mixing=contacts))
    ring = {(f"p{at}", f"p{(at + 1) % 20}"): 0.01 for at in range(20)}
    large = model.stratify(
        cm.Strata("patch", [f"p{at}" for at in range(20)], mixing=np.eye(20), moves=ring)
    )
    expected = 3 * np.abs(np.linalg.eigvals(contacts)).max()
    assert (model.r0(), large.r0()) == pytest.approx((expected, expected))
    for each in (model, large):
        with pytest.raises(cm.ModelError, match="no closed formula"):
            each.next_generation().formula()


def test_r0_with_kenyan_contacts():
    table = pd.read_csv(shared("data/contacts_kenya.csv"), index_col=0)
    people = pd.read_csv(shared("data/population_kenya.csv"))["population"]
    strata = cm.Strata("age", table.index, shares=people / people.sum(), mixing=table)
    assert sir().stratify(strata).r0() == pytest.approx(16.249915 * 3, abs=2e-6)


OPEN = sir(cm.Inflow(S, 1000 * mu), *DEATHS)


@pytest.mark.parametrize(
    "force",
    [
        cm.maximum(0, beta * I / N),
        cm.maximum(beta * I / N, 0),
        cm.where(I > 0, beta * I / N, 0),
        beta * abs(-I) / N,
    ],
)
def test_a_guard_at_zero_is_read_from_the_side_with_infection(force):
    model = OPEN.replace("S->I", cm.Infection(S, I, force))
    assert model.r0() == pytest.approx(0.3 / 0.12)
    assert [each.stable for each in model.equilibria()] == [False, True]


def test_a_guarded_treatment_shortens_the_infectious_period():
    treated = OPEN + cm.Flow({I: 1}, {R: 1}, cm.where(I > 0, 0.2 * I, 0), name="treatment")
    assert treated.r0() == pytest.approx(0.3 / 0.32)


def test_infection_that_passes_through_an_unmarked_compartment_is_refused():
    W, E = cm.Compartment("W"), cm.Compartment("E", 5)
    relapse = OPEN + cm.Transition(R, I, 0.05)
    reservoir = OPEN.replace("S->I", cm.Infection(S, I, beta * W / N))
    reservoir += [cm.Production(I, W, 2), cm.Outflow(W, 0.5)]
    latent = OPEN.replace("S->I", [cm.Infection(S, E, beta * I / N), cm.Transition(E, I, 0.2)])
    for model, name in ((relapse, "R"), (reservoir, "W"), (latent, "E")):
        with pytest.raises(cm.ModelError, match=f"passes through '{name}'"):
            model.r0()
    assert reservoir.r0(infected=["I", "W"]) == pytest.approx(0.3 * 2 / 0.5 / 0.12)


@pytest.mark.parametrize(
    "force",
    [
        beta * I ** cm.Parameter("q", 1) / N,
        beta * cm.maximum(I, 0) / N,
        -cm.log(cm.exp(-beta * I / N)),
    ],
)
def test_reproduction_number_is_one_at_the_endemic_state_however_incidence_is_written(force):
    sis = model_of(cm.Infection(S, I, force), cm.Transition(I, S, gamma))
    assert sis.simulate(times=[0, 5000]).reproduction_number() == pytest.approx([2.97, 1])


def test_an_empty_stratum_does_not_stop_the_analysis():
    model = sir().stratify(cm.Strata("a", ["y", "o"], shares=[1, 0], mixing=[[1, 1], [1, 5]]))
    assert "R0 = 3" in str(model.analyse())
