"""The default rounder must meet the targets without favouring any kind of household."""

import numpy as np
import pandas as pd
import pytest
from cases import small_town

import popopt as po
from popopt.compile.compiler import compiled_of
from popopt.solvers.verdict import optimise
from popopt.synthesis import whole_weights


def zones_of(size, zones):
    """Thirty kinds of household, some a hundred times commoner than others, with exact targets for size and cars."""
    random = np.random.default_rng(3)
    homes = pd.DataFrame(
        {"size": np.arange(30) % 3 + 1, "cars": np.arange(30) // 3 % 2, "weight": np.geomspace(1, 0.01, 30)}
    )
    drawn = homes.sample(size * zones, replace=True, weights="weight", random_state=random).assign(
        zone=np.arange(size * zones) // size
    )
    targets = [
        po.Target(drawn.groupby("zone").size(), "zone"),
        *(po.Target(pd.crosstab(drawn["zone"], drawn[name]), "zone") for name in ("size", "cars")),
    ]
    return po.Problem(po.Sample(homes, weight="weight"), po.Geography(drawn[["zone"]]), targets).solve()


@pytest.mark.parametrize(("size", "zones"), [(5, 40), (500, 3)])
def test_mean_counts_follow_the_weights(size, zones):
    fit, seeds = zones_of(size, zones), 300
    populations = [fit.round(seed=seed) for seed in range(seeds)]
    assert max(population.weighted_miss for population in populations) == 0
    expected, mean = fit.household_weights, sum(population.household_weights for population in populations) / seeds
    # Four standard errors of a Poisson count, which systematic drawing is well within, and 2% of bias.
    assert (np.abs(mean - expected) <= 4 * np.sqrt(expected / seeds) + 0.02 * expected).all()
    rare = expected < expected.quantile(0.3)
    assert mean[rare].sum() == pytest.approx(expected[rare].sum(), rel=0.05)


def test_where_exact_totals_overrule_the_weights_they_lead_towards_the_truth():
    """A zone's person total fixes the size of its one large household, which fractional weights can only blur."""
    problem, truth, _ = small_town(zones=36, mean_size=6, rate=0.9)
    fit, sizes = problem.solve(), problem.sample.records["size"].to_numpy()
    mean = sum(fit.round(seed=seed).household_weights for seed in range(100)) / 100
    rounded, fractional = (
        (w.groupby(sizes).sum() - truth["size"].value_counts()).abs().sum() for w in (mean, fit.household_weights)
    )
    assert rounded < fractional and mean.min() > 0


def test_arithmetic_rounding_does_lose_rare_households():
    fit = zones_of(5, 40)
    assert fit.round("arithmetic").household_weights[15:].sum() == 0 < fit.household_weights[15:].sum() - 10


@pytest.mark.parametrize("seed", range(3))
def test_consistent_targets_are_met_exactly_at_every_level(seed):
    assert (small_town(zones=12, seed=seed)[0].solve().round().residuals["residual"] == 0).all()


def test_in_a_conflict_rounding_adds_next_to_nothing_to_the_least_miss():
    fit = small_town(zones=12, noise=0.1)[0].solve()
    assert 50 < fit.lower_bound <= fit.round().weighted_miss <= fit.lower_bound + 3


def test_a_zones_draw_does_not_depend_on_other_seed_areas():
    problem = small_town()[0]
    local = problem.replace(targets=problem.targets[:4])
    changed = local.replace(
        targets=[
            t.replace(values=t.values.mask(t.values.index.get_level_values(0).isin([106]), t.values * 2))
            for t in local.targets
        ]
    )
    first, second = (p.solve().round().households.query("district == 'north'") for p in (local, changed))
    pd.testing.assert_frame_equal(first, second)


def test_bounds_that_whole_households_cannot_keep_are_refused():
    problem = po.Problem(
        po.Sample(pd.DataFrame({"size": [1, 2]})), targets=[po.Target(3)], bounds=po.Bounds(max_weight=1.9)
    )
    with pytest.raises(po.InfeasibleError, match="Widen the bounds"):
        problem.solve().round()


def test_rounding_within_tight_bounds_comes_near_to_the_least_that_whole_weights_allow(monkeypatch):
    random = np.random.default_rng(0)
    homes = pd.DataFrame(random.integers(0, 5, (6000, 6)), columns=list("abcdef")).assign(
        weight=random.uniform(3, 9, 6000)
    )
    tables = [po.Target(pd.Series(random.dirichlet([4] * 5) * 36_000).round(), by=name) for name in "abcdef"]
    problem = po.Problem(
        po.Sample(homes, weight="weight"), targets=[po.Target(36_000), *tables], bounds=po.Bounds(0.7, 1.4)
    )
    monkeypatch.setattr("popopt.solvers.newton.solver.SMALL", 0)
    prior = homes["weight"] * 36_000 / homes["weight"].sum()
    whole = homes.assign(least=np.ceil(0.7 * prior), most=np.floor(1.4 * prior))
    least = problem.replace(
        sample=po.Sample(whole, weight="weight"),
        bounds=po.Bounds(min_weight="least", max_weight="most"),
        divergence=None,
    ).solve()
    fit, refits = problem.solve(), []
    monkeypatch.setattr(whole_weights, "optimise", lambda *given: refits.append(optimise(*given)) or refits[-1])
    assert fit.round().weighted_miss <= 1.002 * least.objective
    assert compiled_of(problem).cells.weighted_miss(refits[0].totals) == pytest.approx(least.objective, rel=1e-4)


def uncontrolled(sizes, kinds):
    """Households with three attributes that no target controls, and zones with targets for so many kinds."""
    random = np.random.default_rng(1)
    homes = pd.DataFrame({name: random.random(600) < share for name, share in {"a": 0.5, "b": 0.3, "c": 0.05}.items()})
    homes = homes.assign(kind=np.arange(600) % kinds, weight=random.uniform(1, 3, 600))
    zones = pd.DataFrame({"zone": range(len(sizes))})
    targets = [po.Target(pd.Series(sizes), "zone"), po.Target(homes["kind"].value_counts(), by="kind", importance=0)]
    fit = po.Problem(po.Sample(homes, weight="weight"), po.Geography(zones), targets).solve()
    expected = fit.weights.join(homes[list("abc")], on="seed_household_id")
    return fit, expected[list("abc")].mul(expected["weight"], axis=0).groupby(expected["zone"]).sum()


@pytest.mark.parametrize("kinds", [1, 10, 600])
def test_uncontrolled_attributes_vary_far_less_than_by_chance(kinds):
    fit, expected = uncontrolled([100] * 30, kinds)
    gap = fit.round(options={"effort": 0}).households.groupby("zone")[list("abc")].sum() - expected
    # The variances of a simple random draw are 25, 21 and 4.75.
    assert ((gap**2).mean() < [2.5, 2.5, 1.5]).all()


@pytest.mark.parametrize("kinds", [1, 600])
def test_the_balance_favours_no_attribute_in_small_zones_or_large(kinds):
    (fit, expected), seeds = uncontrolled([1, 1, 2, 3, 7, 200], kinds), range(400)
    draws = [fit.round(options={"effort": 0}, seed=seed).households for seed in seeds]
    gaps = np.array([own.groupby("zone")[list("abc")].sum() - expected for own in draws])
    assert (np.abs(gaps.mean(axis=0)) < 3.5 * gaps.std(axis=0) / 20).all()


def test_columns_of_any_kind_can_stand_in_the_sample():
    homes = pd.DataFrame({
        "name": [f"home {n}" for n in range(60)], "street": [f"road {n % 25}" for n in range(60)],
        "rent": np.where(np.arange(60) % 7, np.arange(60.0) ** 2, np.nan), "pets": [["cat"]] * 60, "none": None,
        "built": pd.date_range("2000", periods=60), "debt": np.append(np.arange(59.0), np.inf),
    })  # fmt: skip
    copies = po.Problem(po.Sample(homes), targets=[po.Target(90)]).solve().round().household_weights
    assert copies.value_counts().to_dict() == {1: 30, 2: 30}
