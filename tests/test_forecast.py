import numpy as np
import pandas as pd
import pytest
from cases import small_town
from scipy.special import expit

import popopt as po
from popopt import forecast
from popopt.examples import town


def two_kinds():
    homes = pd.DataFrame({"income": [0, 4], "poor": [1, 0]})
    targets = [po.Target({"a": 100, "b": 50}, "zone"), po.Target({"a": 50, "b": 50}, "zone", where="poor == 1")]
    return po.Problem(po.Sample(homes), po.Geography(pd.DataFrame({"zone": ["a", "b"]})), targets).solve()


CAR = forecast.logit({"car": "income - 1", "bus": 0})


def test_sample_enumeration_of_a_logit_with_a_known_answer():
    fit = two_kinds()
    for result in (fit, fit.round(), forecast.Residents.of(fit.round())):
        demand = forecast.demand(result, CAR, level="zone")
        assert demand["car"].tolist() == pytest.approx([50 * expit(-1) + 50 * expit(3), 50 * expit(-1)], abs=1e-3)
        assert demand.sum(axis=1).tolist() == pytest.approx([100, 50])


def test_the_average_household_overstates_demand_and_its_response():
    fit, average = two_kinds(), pd.DataFrame({"income": [2, 2.5]})
    before, after = (
        forecast.demand(own, CAR).loc["a", "car"] for own in (fit, forecast.grow(fit, {"income": "income + 0.5"}))
    )
    naive = 100 * CAR(average)["car"]
    assert (before, after) == pytest.approx((61.08, 67.41), abs=0.01)
    assert naive.tolist() == pytest.approx([73.11, 81.76], abs=0.01) and naive[1] - naive[0] > 1.3 * (after - before)


@pytest.mark.parametrize(
    ("of_homes", "of_people", "households", "persons"),
    [
        ({"weight": [2, 0.5]}, {}, 2 * 3 + 0.5 * 5, 2 * 3 * 2 + 0.5 * 5),
        ({}, {"weight": [1, 2, 4]}, 1.5 * 3 + 4 * 5, 3 * 3 + 4 * 5),
        ({}, {}, 8, 11),
    ],
)
def test_demand_sums_rates_over_the_weights_of_either_table(of_homes, of_people, households, persons):
    homes = pd.DataFrame({"household_id": [1, 2], "cars": [0, 2], **of_homes})
    people = pd.DataFrame({"household_id": [1, 1, 2], **of_people})

    def trips(residents, of):
        return forecast.demand(residents, lambda table: {"trips": 3 + table["cars"]}, of=of)["trips"].item()

    assert (trips(po.Residents(homes, people), "households"), trips(po.Residents(homes, people), "persons")) == (
        households,
        persons,
    )
    assert trips(po.Residents(homes, people, weight=None), "persons") == 11


def test_a_model_may_return_its_rows_in_another_order():
    homes = po.Residents(pd.DataFrame({"household_id": [1, 2], "trips": [9, 1], "weight": [100, 1]}))
    assert forecast.demand(homes, lambda table: table.sort_values("trips")["trips"])["trips"].item() == 901


def test_a_model_of_persons_sees_household_and_zone():
    problem, homes, people = small_town()
    counted = forecast.demand(
        problem.solve(),
        lambda t: pd.DataFrame({"yes": (t["sex"] == "male") & (t["zone"] > 101) & (t["size"] > 0)}),
        of="persons",
    )
    assert counted["yes"].tolist() == pytest.approx(
        [0, *people.merge(homes).query("sex == 'male'").groupby("zone").size()[1:]], abs=1e-3
    )


def test_income_growth_fails_as_a_target_and_works_within_households():
    problem, homes, _ = small_town()
    base = problem.solve()
    as_target = forecast.scenario(problem, [po.Target(2 * homes["income"].sum(), sum="income")]).solve(start=base)
    assert (
        po.score(problem, as_target)["effective_sample_size"] < 0.3 * po.score(problem, base)["effective_sample_size"]
    )
    before, after = (fit.round().households for fit in (base, forecast.grow(base, {"income": "income * 2"})))
    assert after["income"].equals(2 * before["income"]) and after["size"].equals(before["size"])


def test_a_scenario_reports_what_changed():
    problem = small_town()[0]
    base = problem.solve()
    table = forecast.changes(base, forecast.scenario(problem, scale=2).solve(start=base))
    np.testing.assert_allclose(table["change"], table["base"], atol=1e-3)


@pytest.mark.parametrize("mode", ["replace", "add"])
@pytest.mark.parametrize("as_text", [False, True])
def test_repopulating_another_tools_population_leaves_the_rest_alone(mode, as_text):
    problem, homes, people = small_town()
    homes, people = (t.assign(id=t["id"].map("h{}".format)) if as_text else t for t in (homes.assign(note=7), people))
    after = forecast.repopulate(
        forecast.Residents(homes, people, id="id"), forecast.scenario(problem, scale=2), [102], mode=mode
    )
    kept = homes if mode == "add" else homes[homes["zone"] != 102]
    new = after.households[len(kept) :]
    pd.testing.assert_frame_equal(after.households[: len(kept)], kept.reset_index(drop=True), check_dtype=False)
    assert (
        len(new) == 2 * (homes["zone"] == 102).sum()
        and set(new["zone"]) == {102}
        and not new["id"].isin(homes["id"]).any()
    )
    assert after.persons.groupby("id").size()[after.households["id"]].tolist() == after.households["size"].tolist()


def test_a_handful_of_changes_are_the_fewest():
    sample = po.Sample(pd.DataFrame({"size": [1, 2, 5]}))
    existing = forecast.Residents(pd.DataFrame({"household_id": range(10), "size": [1] * 6 + [2] * 4}))
    # Eight more persons in as many households: two of one person make way for two of five. Nothing smaller does it.
    after = forecast.adjust(existing, po.Problem(sample, targets=[po.Target(10), po.Target(22, sum="size")])).households
    assert after["size"].tolist() == [1] * 4 + [2] * 4 + [5, 5] and after["household_id"].tolist()[-2:] == [10, 11]


def test_adjusting_meets_targets_at_all_levels_and_a_fitting_population_is_left_alone():
    problem, homes, people = small_town()
    existing = forecast.Residents(homes, people, id="id")
    assert forecast.adjust(existing, problem).households.equals(homes)
    damaged = forecast.Residents(homes[5:], people[people["id"] > 5], id="id")
    after = forecast.adjust(damaged, problem)
    assert len(set(after.households["id"]) ^ set(damaged.households["id"])) == 5
    assert pd.crosstab(*after.persons.merge(after.households)[["zone", "sex"]].T.to_numpy()).equals(
        pd.crosstab(*people.merge(homes)[["zone", "sex"]].T.to_numpy())
    )


@pytest.fixture(scope="module")
def residents():
    _, homes, people = town.population(6, 300)
    return forecast.Residents(homes, people, id="id")


def evolved(residents, *steps, years=1, seed=0):
    return forecast.evolve(residents, steps, range(2026, 2026 + years), levels=["district", "tract", "zone"], seed=seed)


def test_births_and_deaths_agree_with_a_cohort_component_projection(residents):
    ages, years, seeds = np.arange(110), 8, 40
    dying, bearing = np.minimum(2e-4 * np.exp(0.085 * ages), 1), np.where((ages >= 20) & (ages < 40), 0.12, 0)
    steps = [
        forecast.Transition("ageing", set={"age": "age + 1"}),
        forecast.Transition("death", effect="death", rate=pd.DataFrame({"age_from": ages, "rate": dying})),
        forecast.Transition(
            "birth",
            effect="birth",
            where="sex == 'female'",
            rate=pd.DataFrame({"age": ages, "rate": bearing}),
            set={"age": 0, "sex": {"female": 0.4, "male": 0.6}},
        ),
    ]
    cohorts = np.array(
        [np.bincount(residents.persons.query(f"sex == '{sex}'")["age"], minlength=110) for sex in ("female", "male")],
        float,
    )
    for _ in range(years):
        cohorts = np.roll(cohorts, 1, axis=1) * (1 - dying)
        cohorts[:, 0] = cohorts[0] @ bearing * np.array([0.4, 0.6])
    runs = [evolved(residents, *steps, years=years, seed=seed).residents.persons for seed in range(seeds)]
    counts = np.array(
        [
            [np.bincount(run.query(f"sex == '{sex}'")["age"] // 10, minlength=11) for sex in ("female", "male")]
            for run in runs
        ]
    )
    expected = cohorts.reshape(2, 11, 10).sum(axis=2)
    assert (np.abs(counts.mean(axis=0) - expected) <= 4 * counts.std(axis=0, ddof=1) / np.sqrt(seeds) + 0.1).all()


@pytest.mark.parametrize(
    ("model", "shares"),
    [
        ({"utilities": {0: 0, 1: 1, 2: "-np.inf"}}, [expit(-1), expit(1)]),
        ({"index": "0.5", "thresholds": [0, 1]}, [expit(-0.5), expit(0.5) - expit(-0.5), expit(-0.5)]),
        ({"index": "0", "thresholds": [1], "link": "probit"}, [0.8413, 0.1587]),
    ],
)
def test_choices_have_their_probabilities(residents, model, shares):
    chosen = evolved(residents, forecast.Choice("c", column="pick", **model)).residents.persons["pick"]
    np.testing.assert_allclose(chosen.value_counts(normalize=True).sort_index(), shares, atol=0.025)


def test_wages_clear_the_market(residents):
    market = forecast.Market(
        "work",
        column="job",
        utilities={"none": 0, "mill": 0},
        jobs={"mill": "0.8 * people"},
        wages={"mill": 10},
        sensitivity=2,
        elasticity=0,
    )
    result = evolved(residents, market)
    # 80% choose the mill where 2 log(w / 10) = log(4).
    assert result.wages["wage"].item() == pytest.approx(20, abs=1e-3)
    assert result.residents.persons["wage"].mean() == pytest.approx(16, abs=0.5)


def test_splitting_never_takes_the_last_adult_and_children_can_go_along(residents):
    after = evolved(residents, forecast.Split("all", children=1, set={"moved": 1})).residents.persons
    assert (after[after["age"] >= 18].groupby("id").size() == 1).all()
    couples = residents.persons.query("role == 'partner'")["id"]
    assert after["moved"].sum() == len(couples) and not after.query("age < 18")["id"].isin(couples).any()


def test_matching_follows_the_score_and_the_limits(residents):
    step = forecast.Match(
        "couple",
        where="members == 1",
        allowed="sex != other_sex",
        score="-(age - other_age) ** 2 / 8",
        within="district",
        set={"role": "'new'"},
    )
    result = evolved(residents, step)
    people = result.residents.persons
    pairs = people[people["id"].isin(people.query("role == 'new'")["id"])].groupby("id")
    assert (
        len(pairs) > 150
        and (pairs["sex"].nunique() == 2).all()
        and (pairs["age"].max() - pairs["age"].min()).median() <= 3
    )
    assert (
        result.residents.households["district"].value_counts().le(residents.households["district"].value_counts()).all()
    )


def test_a_rate_table_with_a_gap_names_the_case(residents):
    with pytest.raises(po.InputError, match=r"step 'death' in 2026.*no rate for sex male"):
        evolved(
            residents,
            forecast.Transition("death", effect="death", rate=pd.DataFrame({"sex": ["female"], "rate": [0.1]})),
        )


def test_the_example_balances_its_accounts_and_ends_on_its_targets(cli, tmp_path):
    cli("example", "forecast", tmp_path)
    path, out = tmp_path / "popopt.yaml", tmp_path / "out"
    path.write_text(path.read_text().replace("last_year: 2030", "last_year: 2030\n  keep: [2026, 2027, 2028, 2029]"))
    assert cli("run", tmp_path, "--out", out)[0] == 0 and "illustrative" in path.read_text()
    accounts, events = (
        pd.read_csv(out / "evolution/accounts.csv", index_col="year"),
        pd.read_csv(out / "evolution/events.csv"),
    )
    before = pd.read_csv(out / "persons.csv", index_col="person_id")
    for year, row in accounts.iterrows():
        homes, people = (
            pd.read_csv(out / f"evolution/{year}/households.csv"),
            pd.read_csv(out / f"evolution/{year}/persons.csv", index_col="person_id"),
        )
        assert len(people) == len(before) + row["births"] + row["arrivals"] - row["deaths"] - row["departures"]
        own = events[events["year"] == year]
        came, went = (
            set(own[own["event"].str.contains(pattern)]["person_id"])
            for pattern in ("birth|immigration|arrival", "death|emigration|departure")
        )
        assert set(people.index) == (set(before.index) | came) - went and people.index.is_unique
        assert ((people["age"] - before["age"]).dropna() == 1).all()
        assert (
            set(people["household_id"]) == set(homes["household_id"])
            and people.groupby("household_id")["age"].max().min() >= 18
        )
        assert (people["partnered"] == people["partner_id"].notna()).all()
        assert (people["role"].eq("head").groupby(people["household_id"]).sum() == 1).all()
        before = people
    targets = pd.read_csv(tmp_path / "data/zone_totals_2030.csv")
    assert (
        homes.groupby("zone").size().tolist() == targets["households"].tolist()
        and people.groupby("zone").size().tolist() == targets["persons"].tolist()
    )
    assert "What the scenarios change" in (out / "report.html").read_text()
    assert set(pd.read_csv(out / "demand.csv", dtype=str)["scenario"]) == {"base", "2027", "2030"}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("part: market", "part: markt", "Did you mean 'market'"),
        ("sensitivity: 3", "sensitivty: 3", "Did you mean 'sensitivity'"),
        ('name: "2027"', "name: ../x", "folder"),
    ],
)
def test_a_faulty_forecast_is_refused_before_anything_runs(cli, tmp_path, old, new, words):
    cli("example", "forecast", tmp_path)
    (path := tmp_path / "popopt.yaml").write_text(path.read_text().replace(old, new))
    code, said = cli("check", tmp_path)
    assert code == 2 and words in said
