"""Limits, ratios, quantiles, Huber's loss and the least greatest miss: each against a value worked by hand."""

import numpy as np
import pandas as pd
import pytest
from cases import small_town

import popopt as po
from popopt import forecast

HOMES = pd.DataFrame({"id": [1, 2, 3, 4], "owns": [1, 0, 0, 0], "size": [1, 1, 2, 4], "income": [10, 20, 30, 40]})
PERSONS = pd.DataFrame({"id": [1, 2, 3, 3, 4, 4, 4, 4], "age": [70, 30, 40, 10, 35, 36, 5, 6]})
OWNERS = {"where": "owns == 1"}


def weights(*targets, total=100, solver="newton", method=None):
    """The prior is 25 of each, or without a total 1."""
    size = [] if total is None else [po.Target(total)]
    fit = po.Problem(po.Sample(HOMES, PERSONS, id="id"), targets=[*size, *targets]).solve(method, solver=solver)
    assert fit.status == "optimal"
    return fit.household_weights.to_numpy()


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize(
    ("value", "limit", "owners"),
    [
        (40, {"relation": "at_least"}, 40), (10, {"relation": "at_least"}, 25), (0, {"relation": "at_least"}, 25),
        (10, {"relation": "at_most"}, 10), (40, {"relation": "at_most"}, 25), (0, {"relation": "at_most"}, 0),
        (40, {"up_to": 70}, 40), (4, {"up_to": 16}, 16), (10, {"up_to": 70}, 25), (31, {"up_to": 31}, 31),
    ],
)  # fmt: skip
def test_a_limit_moves_the_prior_only_as_far_as_it_must(value, limit, owners, hard, solver):
    found = weights(po.Target(value, **OWNERS, **limit, hard=hard), solver=solver)
    np.testing.assert_allclose(found, [owners, *[(100 - owners) / 3] * 3], atol=2e-3)


def test_a_soft_limit_gives_way_and_says_by_how_much():
    targets = [po.Target(100), po.Target(130, **OWNERS, relation="at_least", name="owners")]
    fit = po.Problem(po.Sample(HOMES), targets=targets).solve()
    assert fit.weighted_miss == pytest.approx(30) == fit.lower_bound
    assert fit.residuals.iloc[-1][["relation", "target"]].tolist() == ["at_least", 130]
    assert "owners: 100 for a target of at least 130" in fit.summary()


def test_hard_limits_that_cross_are_named():
    limits = [po.Target(value, **OWNERS, relation=way, hard=True) for value, way in ((40, "at_least"), (30, "at_most"))]
    with pytest.raises(po.InfeasibleError, match=r"(?s)at least >= 40.*at most <= 30"):
        weights(*limits)


def test_dwellings_cap_the_households_of_zones():
    zones = pd.DataFrame({"zone": [1, 2, 3]})
    targets = [po.Target(90, hard=True), po.Target({1: 10, 2: 35, 3: 100}, "zone", relation="at_most")]
    population = po.Problem(po.Sample(HOMES), po.Geography(zones), targets).solve().round()
    assert population.households.groupby("zone").size().tolist() == [10, 35, 45]


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
@pytest.mark.parametrize(
    "target",
    [
        po.Target(0.4, **OWNERS, share=True), po.Target(40, **OWNERS, percent=True), po.Target(0.4, mean="owns"),
        po.Target({1: 40, 0: 60}, by="owns", percent=True), po.Target(0.4, sum="owns", per="households"),
        po.Target(2 / 3, **OWNERS, per="owns == 0"), po.Target(0.4, **OWNERS, share=True, relation="at_least"),
        po.Target(0.4, **OWNERS, share=True, up_to=0.9),
    ],
    ids=lambda target: target.name,
)  # fmt: skip
def test_ways_to_say_that_two_in_five_own(target, solver):
    np.testing.assert_allclose(weights(target, solver=solver), [40, 20, 20, 20], atol=2e-3)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
def test_a_share_of_a_free_total(solver):
    # x = exp(m (owns - 1/2)), and an owner must weigh as much as the three others: exp(m) = 3.
    found = weights(po.Target(0.5, **OWNERS, share=True), total=None, solver=solver)
    np.testing.assert_allclose(found, [3**0.5, *[3**-0.5] * 3], rtol=1e-4)


def test_a_mean_and_persons_per_household():
    # x = c r**k for the k-th income. With r = 2 the mean is (10 + 40 + 120 + 320) / 15.
    np.testing.assert_allclose(weights(po.Target(490 / 15, mean="income"), total=15), [1, 2, 4, 8], rtol=1e-5)
    # x = c r**size. With r = 2 there are (2 + 2 + 8 + 64) / 24 persons in a household.
    by_size = weights(po.Target(76 / 24, of="persons", per="households"), total=24)
    np.testing.assert_allclose(by_size, [2, 2, 4, 16], rtol=1e-5)


def test_a_mean_among_some():
    found = weights(po.Target(12, mean="income", where="size == 1"))
    assert found[0] == pytest.approx(4 * found[1])
    assert found[2] == pytest.approx(found[3])


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
@pytest.mark.parametrize(
    ("value", "arguments", "expected"),
    [
        (15, {"median": "income"}, [50, 50 / 3, 50 / 3, 50 / 3]),
        (35, {"quantile": ("income", 0.4)}, [40 / 3, 40 / 3, 40 / 3, 60]),
        (20, {"median": "income"}, [25] * 4),  # a tie may count on either side, so this one holds already
        (10, {"median": "income"}, [50, 50 / 3, 50 / 3, 50 / 3]),
        (15, {"median": "income", "relation": "at_least"}, [25] * 4),
        (35, {"median": "income", "relation": "at_least"}, [50 / 3, 50 / 3, 50 / 3, 50]),
        (5, {"median": "income", "up_to": 15}, [50, 50 / 3, 50 / 3, 50 / 3]),
    ],
)
def test_a_quantile(value, arguments, expected, solver):
    np.testing.assert_allclose(weights(po.Target(value, **arguments), solver=solver), expected, atol=0.02)


def test_a_median_of_persons():
    found = weights(po.Target(38, of="persons", median="age"))
    by_person = found[PERSONS["id"] - 1]
    assert by_person[PERSONS["age"] > 38].sum() == pytest.approx(by_person.sum() / 2)


@pytest.mark.parametrize("solver", ["newton", "cvxpy"])
@pytest.mark.parametrize(("target", "owners"), [(90, 50), (500, 50), (50 + 5, 50)])
def test_huber_pulls_no_harder_beyond_its_threshold(target, owners, solver):
    # At 50 owners the divergence's slope is log 3. So is the loss's, 2 w t, at any miss of t = 5 or more.
    loss = po.Huber(5, np.log(3) / 10)
    assert weights(po.Target(target, **OWNERS, loss=loss), solver=solver)[0] == pytest.approx(owners, abs=2e-3)


def test_huber_is_squared_within_its_threshold_and_counts_standard_errors():
    near = weights(po.Target(52, **OWNERS, loss=po.Huber(5, np.log(3) / 4)))
    assert near[0] == pytest.approx(50)
    problem = po.Problem(
        po.Sample(HOMES), targets=[po.Target(4), po.Target(24, **OWNERS, loss=po.Huber(1, 1e-9), standard_error=2)]
    )
    assert problem.solve().objective == pytest.approx(1e-9 * (2 * 23 / 2 - 1) / 2, rel=1e-3)


def test_the_standard_error_of_a_mean_is_in_its_own_units():
    of_mean = weights(po.Target(30, mean="income", standard_error=2))
    np.testing.assert_allclose(of_mean, weights(po.Target(3000, sum="income", standard_error=200)))
    assert 25 < of_mean @ HOMES["income"] / 100 < 30


@pytest.mark.parametrize(("importance", "owners"), [(1, 40), (2, 45)])
def test_minimax_shares_a_conflict_out(importance, owners):
    # Of 20, 30 and 60 owners, 30 has the least sum of misses. The greatest is least where the two ends balance.
    asked = [po.Target(value, **OWNERS, name=str(value)) for value in (20, 30)]
    asked.append(po.Target(60, **OWNERS, importance={1: 1, 2: 5 / 3}[importance]))
    assert weights(*asked, method="minimax")[0] == pytest.approx(owners, abs=1e-2)
    fit = po.Problem(po.Sample(HOMES), targets=[po.Target(100), *asked]).solve("minimax")
    assert fit.round().households["owns"].sum() == owners
    assert po.score(fit.problem, fit)["weighted_abs_error"] == pytest.approx(fit.weighted_miss) != 0


@pytest.mark.parametrize("measure", ["mean", "median"])
def test_a_value_is_not_met_in_silence_by_leaving_nobody_to_count(measure):
    def solved(where="size == 1", **terms):
        target = po.Target(25, where=where, **{measure: "income"}, **terms)
        return po.Problem(po.Sample(HOMES), targets=[po.Target(100), target]).solve()

    with pytest.raises(po.InfeasibleError, match="lie on one side"):
        solved(hard=True)
    assert "leaves nobody to count" in solved().warnings[-1]
    assert solved(standard_error=10).warnings == solved(hard=True, relation="at_most").warnings == ()
    assert "no usable sample record counts" in solved("size == 9").warnings[0]


def test_rounded_per_cents_are_scaled_with_a_warning():
    table = po.Target({1: 33.3, 2: 33.3, 4: 33.3}, by="size", percent=True, hard=True)
    fit = po.Problem(po.Sample(HOMES), targets=[po.Target(90), table]).solve()
    np.testing.assert_allclose(fit.household_weights, [15, 15, 30, 30])
    assert any("taken as rounded" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"relation": "atleast"}, "at_least"), ({"mean": "income", "sum": "size"}, "cannot go with"),
        ({"quantile": 0.5}, "between 0 and 1"), ({"per": True}, "must name"), ({"up_to": np.inf}, "at_least"),
        ({"quantile": ("income", 50)}, "between 0 and 1"), ({"share": True}, "always the whole"),
        ({"share": True, **OWNERS}, "percent"), ({"up_to": 3, **OWNERS}, "below the value"),
        ({"mean": "income", "loss": po.Relative()}, "plain counts"), ({"median": "incom"}, "income"),
    ],
)  # fmt: skip
def test_a_faulty_declaration_is_refused(arguments, word):
    with pytest.raises(po.InputError, match=word):
        weights(po.Target(40, **arguments))


@pytest.fixture(scope="module")
def town():
    """With true medians, means and shares by zone and by tract, and one for the region."""
    problem, homes, people = small_town(zones=8, mean_size=150)
    people = people.merge(homes[["id", "zone", "tract"]])
    more = [
        po.Target(homes.groupby("zone")["income"].median(), "zone", median="income", name="median"),
        po.Target(people.groupby("tract")["age"].mean(), "tract", of="persons", mean="age", name="age"),
        po.Target(
            (people["age"] < 18).groupby(people["zone"]).mean(),
            "zone",
            of="persons",
            where="age < 18",
            share=True,
            name="young",
        ),
        po.Target(homes["income"].quantile(0.9) + 0.5, quantile=("income", 0.9), name="top"),
        po.Target(
            homes[homes["cars"] == 0].groupby("zone").size() - 3,
            "zone",
            where="cars == 0",
            relation="at_most",
            name="carless",
        ),
    ]
    return problem.replace(targets=[problem.targets[0], problem.targets[1], problem.targets[3], *more])


@pytest.mark.parametrize("hard", [False, True])
def test_the_default_rounder_keeps_them(town, hard):
    problem = town.replace(targets=[*town.targets[:3], *(own.replace(hard=hard) for own in town.targets[3:])])
    population = problem.solve().round()
    homes, people, asked = population.households, population.persons, {own.name: own.values for own in town.targets}
    above = (homes["income"] > homes["zone"].map(asked["median"])).groupby(homes["zone"])
    below = (homes["income"] < homes["zone"].map(asked["median"])).groupby(homes["zone"])
    assert (np.maximum(above.sum(), below.sum()) <= above.size() / 2 + 0.5).all()
    np.testing.assert_allclose(people.groupby("tract")["age"].mean(), asked["age"], atol=0.02)
    young = (people["age"] < 18).groupby(people["zone"])
    assert (np.abs(young.sum() - asked["young"] * young.size()) <= 0.51).all()
    assert abs((homes["income"] > asked["top"]).sum() - 0.1 * len(homes)) <= 0.51
    assert (homes[homes["cars"] == 0].groupby("zone").size() <= asked["carless"]).all()
    assert not population.warnings


def test_results_are_shown_in_the_targets_own_terms(town, tmp_path):
    fit = town.solve()
    fit.save(tmp_path / "fit")
    population = po.load_fit(tmp_path / "fit").round()
    population.write(tmp_path / "out")
    table, homes = pd.read_csv(tmp_path / "out/fit.csv"), population.households
    medians = table[table["control"].str.match(r"median( \(at least\))?$")]
    np.testing.assert_allclose(medians["target"], town.targets[3].values)
    np.testing.assert_allclose(medians["result"], homes.groupby("zone")["income"].median())
    ages = table[table["control"] == "age"]
    np.testing.assert_allclose(ages["result"], population.persons.groupby("tract")["age"].mean())
    np.testing.assert_allclose(ages["fitted"], ages["target"], atol=1e-4)
    assert po.score(town, homes)["weighted_abs_error"] == pytest.approx(population.weighted_miss, abs=0.01)


@pytest.mark.parametrize("method", ["reconciled", "linear", "integer", "minimax"])
def test_other_methods_take_them(town, method):
    fit = town.solve(method, max_iterations=100 if method == "integer" else None)
    ages = fit.residuals.query("control == 'age'")
    np.testing.assert_allclose(ages["fitted"], ages["target"], atol=0.05)


def test_what_cannot_take_them_says_so(town):
    with pytest.raises(po.UnsupportedError, match=r"ipu .* cannot take quantiles"):
        town.solve("ipu")
    with pytest.raises(po.UnsupportedError, match="standard_error"):
        town.solve("pmedm")
    with pytest.raises(po.UnsupportedError, match="no limits or ratios"):
        forecast.adjust(town.solve().round(), town)


def test_a_scenario_scales_limits_and_not_ratios():
    targets = [po.Target(100), po.Target(10, **OWNERS, up_to=20), po.Target(30, mean="income")]
    grown = forecast.scenario(po.Problem(po.Sample(HOMES), targets=targets), scale=2).targets
    assert [grown[1].cells.item(), grown[1].up_to, grown[2].values] == [20, 40, 30]
