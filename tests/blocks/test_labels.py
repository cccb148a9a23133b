"""Age bands, and series and tables that are matched by their labels."""

import numpy as np
import pandas as pd
import pytest
from support import shared

import compartmental as cm

BANDS = ["0-4", "5-14", "15+"]
C = np.arange(1.0, 10).reshape(3, 3)
ROWS = tuple(map(tuple, C))


def table(labels=BANDS):
    return pd.DataFrame(C, labels, labels)


def pairs(labels=BANDS):
    rows = [(a, b, C[i, j]) for j, b in enumerate(labels) for i, a in enumerate(labels)]
    return pd.DataFrame(rows[::-1], columns=["age_contactor", "age_contactee", "contacts"])


def mixing(given, labels=BANDS):
    return cm.Strata("age", labels, mixing=given).mixing


def test_ages_have_labels_ageing_and_births():
    age = cm.Strata.ages([0, 1, 5, 15], year=52, infectiousness={"15 plus": 2})
    assert (age.name, age.labels) == ("age", ("0", "1-4", "5-14", "15+"))
    assert age.moves == {("0", "1-4"): 1 / 52, ("1-4", "5-14"): 1 / 208, ("5-14", "15+"): 1 / 520}
    assert (age.births, age.infectiousness) == ((1, 0, 0, 0), (1, 1, 1, 2))
    assert cm.Strata.ages([0, 0.5, 1, 5]).labels == ("0-0.5", "0.5-1", "1-4", "5+")
    for starts in ([], [5, 0], [0, 0], [-1, 3], "05", [0, float("inf")]):
        with pytest.raises(cm.ModelError, match="age"):
            cm.Strata.ages(starts)


@pytest.mark.parametrize(
    "labels",
    [
        ["0 to 4", "5 to 14", "15plus"],
        ["[0,5)", "[5,15)", "[15,Inf)"],
        ["[0, 4]", "[5, 14]", "15 and over"],
        ["00\u201304", "05\u201314", "≥15"],
        ["<5", "5-14 years", ">14"],
        ["Under 5", "Age 5 - 14", "15+ yrs"],
        ["age_0_4", "age_5_14", "age_15_plus"],
        ["0-5", "5-15", "15-120"],
        ["X0.4", "X5.14", "X15."],
        [0, 5, 15],
        pd.IntervalIndex.from_breaks([0, 5, 15, np.inf], closed="left"),
        pd.IntervalIndex.from_breaks([-1, 4, 14, 120]),
        pd.cut([1], [0, 5, 15, 100], include_lowest=True).categories,
    ],
    ids=lambda labels: str(labels[0]),
)
def test_a_band_is_found_however_it_is_written(labels):
    shuffled = table(labels).iloc[[2, 0, 1], [1, 2, 0]]
    for given in (shuffled, shuffled.reset_index(), pairs(labels), shuffled.stack()):
        assert mixing(given) == ROWS
    shares = pd.Series([0.2, 0.3, 0.5], labels).iloc[::-1]
    for given in (shares, shares.to_dict(), shares.reset_index()):
        assert cm.Strata("age", BANDS, shares=given).shares == (0.2, 0.3, 0.5)


@pytest.mark.parametrize(
    "labels",
    [
        ["0-5", "6-14", "15+"],
        ["0-4", "5-14", "15-64"],
        ["0-4 months", "5-14 months", "15+"],
        ["0-4", "0 to 4", "15+"],
        ["child", "teen", "adult"],
        [0, 10, 20],
        [2, 0, 1],
    ],
    ids=str,
)
def test_labels_that_disagree_are_never_taken_by_position(labels):
    for given in (table(labels), table().set_axis(labels), pairs(labels)):
        with pytest.raises(cm.ModelError, match="mixing matrix of strata 'age'"):
            mixing(given)
    with pytest.raises(cm.ModelError, match="shares of strata 'age'"):
        cm.Strata("age", BANDS, shares=pd.Series([0.2, 0.3, 0.5], labels))


def test_headings_that_only_count_are_no_labels():
    for given in (pd.DataFrame(C), pd.DataFrame(C, [1, 2, 3], ["V1", "V2", "V3"])):
        assert mixing(given) == ROWS
    assert mixing(pd.DataFrame(C), [1, 2, 3]) == ROWS
    assert mixing(pd.DataFrame(C), [2, 1, 0]) == tuple(map(tuple, C[::-1, ::-1]))
    with pytest.raises(cm.ModelError, match="4 entries"):
        cm.Strata.ages([0, 1, 2, 5], infectiousness=pd.Series([0.1, 0.2]))
    filtered = pd.Series([0.2, 0.3, 0.5], [32, 33, 34])
    assert cm.Strata("age", BANDS, shares=filtered).shares == (0.2, 0.3, 0.5)


def test_the_column_of_labels_may_be_anywhere_among_notes():
    assert mixing(table().reset_index().assign(note="from a survey").iloc[::-1, ::-1]) == ROWS


def test_intervals_can_be_the_labels_of_strata():
    assert cm.Strata("age", ["[0,5)", "[5,15)", "[15,inf)"]).labels == tuple(BANDS)


def test_a_row_for_each_pair(tmp_path):
    pairs().assign(country="KEN").to_csv(tmp_path / "pairs.csv")
    assert mixing(tmp_path / "pairs.csv") == ROWS
    assert mixing(table().stack().to_dict()) == ROWS
    both = pd.concat([pairs().assign(setting="home"), pairs().assign(setting="work")])
    assert mixing(dict(list(both.groupby("setting")))) == tuple(map(tuple, 2 * C))
    for given, cause in [
        (both, "groupby"),
        (both.drop(columns="setting"), "has 2 for"),
        (pairs()[1:], "has 0 for"),
        (pairs().iloc[:, [1, 0, 2]], "must come first"),
    ]:
        with pytest.raises(cm.ModelError, match=cause):
            mixing(given)


def test_arrays_and_tables_take_expressions_on_either_side():
    k = cm.Parameter("k", 2)
    backwards = table().iloc[::-1]
    for given, expected in [
        (C + C * k, 3 * C),
        (k * C - C / k, 1.5 * C),
        (k + backwards, C + 2),
        (table() + backwards * k, 3 * C),
        (backwards.reset_index() * k, 2 * C),
        (backwards * (cm.t < 1) + C[::-1] ** k, C + C**2),
    ]:
        model = cm.load("sir").stratify(cm.Strata("age", BANDS, mixing=given))
        force = 0.3 * expected.sum(axis=1) * 0.01
        assert model.derivatives_at()[:3] == pytest.approx(-330 * force)
    assert (k * table()["15+"])["5-14"] == k * 6
    assert np.float64(3) * k == 3 * k


def test_the_kenyan_table_is_read_into_age_bands():
    age = cm.Strata.ages(range(0, 80, 5), mixing=shared("data/contacts_kenya.csv"))
    assert age.mixing[0][1] == 1.80824
    assert max(np.linalg.eigvals(age.mixing).real) == pytest.approx(16.249915)
