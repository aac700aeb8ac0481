import numpy as np
import pandas as pd
import pytest
from cases import eight_households, small_town
from scipy import stats

import popopt as po


def test_the_scorer_by_hand():
    problem = po.Problem(
        po.Sample(pd.DataFrame({"size": [1, 2, 3]})), targets=[po.Target({1: 10, 2: 20, 3: 0}, by="size", importance=4)]
    )
    scores = po.score(problem, pd.DataFrame({"seed_household_id": [0, 1, 2], "weight": [12.0, 16, 2]}))
    expected = {
        "total_abs_error": 8, "weighted_abs_error": 8, "delta": 0.2, "chi_square": 1.2,
        "p_value": stats.chi2.sf(1.2, 1),
        "srmse": np.sqrt(8) / 10, "g2": 2 * (10 * np.log(10 / 12) + 20 * np.log(20 / 16)),
        "divergence": 12 * np.log(1.2) + 16 * np.log(1.6) + 2 * np.log(0.2), "effective_sample_size": 900 / 404,
        "min_expansion": 0.2, "max_expansion": 1.6,
    }  # fmt: skip
    assert scores[list(expected)].to_dict() == pytest.approx(expected)


def test_a_population_scores_as_its_file_does():
    problem = small_town(noise=0.1)[0]
    population = problem.solve().round()
    pd.testing.assert_series_equal(
        po.score(problem, population), po.score(problem, population.households.assign(weight=7))
    )


def test_compare_keeps_a_row_for_each_setting_and_each_failure(cli, town, tmp_path):
    cli("run", town, "--out", tmp_path / "run")
    flags = [
        "--option",
        "quad.weight=1",
        "--option",
        "quad.weight=50",
        "--roundings",
        "balanced,trs,none",
        "--seeds",
        "1,2",
    ]
    code, _ = cli(
        "compare",
        town,
        "--methods",
        "entropy,quad,ipf,ipu",
        *flags,
        "--max-iterations",
        90,
        "--other",
        tmp_path / "run/households.csv",
        "--out",
        tmp_path / "out",
    )
    table = pd.read_csv(tmp_path / "out/comparison.csv").set_index("method")
    assert code == 0 and table.index.value_counts().to_dict() == {
        "entropy": 5,
        "quad": 10,
        "ipf": 1,
        "ipu": 5,
        "households.csv": 1,
    }
    assert table.loc["ipf", "status"] == "failed" and "one level" in table.loc["ipf", "reason"]
    assert table.loc["ipu", "reason"].str.contains("did not converge").all()
    assert table.loc["households.csv", "total_abs_error"] == 0 and (tmp_path / "out/report.html").exists()
    by_rounder = table.loc["entropy"].groupby("rounding")["total_abs_error"].mean()
    assert by_rounder["balanced"] == 0 < by_rounder["trs"]


def test_compare_refuses_an_unknown_method_before_it_runs_any(cli, town, tmp_path):
    code, said = cli("compare", town, "--methods", "entropy,hifp", "--out", tmp_path / "out")
    assert code == 2 and "Did you mean 'hipf'" in said


def test_a_softer_target_is_missed_more_and_distorts_less():
    curve = po.tradeoff(eight_households(), [1, 0.1, 0.01]).curve
    assert curve["total_abs_error"].is_monotonic_decreasing and curve["divergence"].is_monotonic_increasing
    assert curve["divergence"].iloc[-1] == pytest.approx(eight_households().solve().objective, abs=1e-3)


def test_the_wrong_target_has_the_highest_price_and_a_mere_mismatch_of_sums_has_not():
    problem = small_town()[0]
    inflated = problem.targets[1].replace(values=problem.targets[1].values * 1.3)
    wrong = po.Target(150, where="cars >= 3", name="wrong")
    prices = po.tradeoff(problem.replace(targets=[problem.targets[0], inflated, wrong]), [0.01]).prices
    assert prices["control"][0] == "wrong" != prices["control"][prices["mean_abs_price"].idxmax()]


def test_holding_out_chooses_softer_targets_when_they_are_noisy():
    clean, noisy = (
        po.tradeoff(small_town(12, noise=noise)[0], [0.3, 0.1, 0.03, 0.001], folds=4).best for noise in (0, 0.3)
    )
    assert clean < noisy


def test_a_sweep_widens_until_its_best_lies_inside_and_the_declared_problem_competes():
    noisy = small_town(12, noise=0.3)[0]
    swept = po.tradeoff(noisy, [0.003, 0.001], folds=4)
    softness, error = swept.curve["softness"], swept.curve["holdout_error"]
    assert softness.is_monotonic_decreasing and softness.iloc[-1] == 0 and error.notna().all()
    assert 0.003 < swept.best == softness[error.idxmin()] and error.iloc[-1] > error.min()
    assert len(po.tradeoff(noisy, [0.003, 0.001]).curve) == 3


def test_the_problem_as_declared_wins_where_hard_totals_give_away_what_is_held_out():
    homes = po.Sample(pd.DataFrame({"cars": [0, 1]}))
    exact = po.Problem(homes, targets=[po.Target(100), po.Target({0: 90, 1: 10}, by="cars")])
    swept = po.tradeoff(exact, [0.01], folds=2)
    assert swept.best == 0 and po.soften(exact, swept.best) is exact
    assert swept.curve["softness"].tolist() == [0.01, 0.0033, 0.0011, 0.00037, 0.00012, 0]


def test_a_back_cast_fits_the_earlier_sample_and_scores_it_on_the_later_truth(cli, town, tmp_path):
    earlier = pd.DataFrame({"a": [0, 1], "b": ["x", "y"], "c": [1, 2], "weight": [1, 3]}, index=[7, 8])
    later = pd.DataFrame({"zone": [1] * 6 + [2] * 2, "a": [0, 1] * 4, "b": ["x", "y"] * 3 + ["z"] * 2})
    later["c"] = (later["a"] + 1).astype(str)
    problem = po.Problem(po.Sample(earlier, weight="weight"), po.Geography(later[["zone"]]), [po.Target(4)])
    result = po.validate(problem, later, methods=["entropy"], back_cast=True, rounding="none")
    # Each zone gets 1 and 3 of the two records, for 3 and 3 in zone 1, and two of new kinds in zone 2.
    assert result.scores["srmse"].item() == pytest.approx(np.sqrt(2 * 12 * (4 + 1 + 9 + 1 + 1)) / 8)
    assert result.runs["deviation"].item() == pytest.approx(50)

    cli("run", town, "--out", run := tmp_path / "run")
    truth = ["--households", run / "households.csv", "--persons", run / "persons.csv", "--attributes", "size,cars,sex"]
    code, said = cli("validate", town, *truth, "--back-cast", "--methods", "entropy", "--out", tmp_path / "v")
    assert code == 0 and "areas miss their true population by 0.00% with entropy" in said


def test_validation_against_an_independent_count():
    problem, homes, people = small_town()
    names = ["size", "sex", "employed"]
    result = po.validate(problem, homes, people, ["entropy"], sample_rate=1, attributes=names, rounding="none")
    everyone = problem.replace(
        sample=po.Sample(homes.drop(columns=["zone", "tract"]), people, id="id", seed_area="district")
    )
    weights = everyone.solve().weights.rename(columns={"seed_household_id": "id"})[["zone", "id", "weight"]]
    persons = people.merge(homes)
    made = persons.drop(columns="zone").merge(weights).groupby(["zone", *names])["weight"].sum()
    gap, cells = made.sub(persons.groupby(["zone", *names]).size(), fill_value=0), 6 * persons[names].nunique().prod()
    assert result.scores["srmse"].item() == pytest.approx(np.sqrt(cells * (gap**2).sum()) / len(persons), rel=1e-4)


def test_validate_tradeoff_and_noise_from_the_command_line(cli, town, tmp_path):
    cli("run", town, "--out", run := tmp_path / "run")
    truth = ["--households", run / "households.csv", "--persons", run / "persons.csv", "--sample-rate", 0.3]
    assert cli("validate", town, *truth, "--methods", "entropy,quad", "--out", tmp_path / "v")[0] == 0
    wins = pd.read_csv(tmp_path / "v/wins.csv")
    assert (wins.groupby("stage")["srmse_wins"].sum() >= wins["tables"][0]).all()
    assert (
        cli("tradeoff", town, "--softness", "0.1,0.01", "--targets", "workers,persons", "--out", tmp_path / "t")[0] == 0
    )
    assert set(pd.read_csv(tmp_path / "t/shadow_prices.csv")["control"]) == {"workers", "persons"}
    assert (
        cli("noise", town, "--quantity", "size", "--quantity", "cars", "--replicates", 5, "--out", tmp_path / "n")[0]
        == 0
    )
    bands = pd.read_csv(tmp_path / "n/noise_bands.csv", index_col=0)
    assert bands["size"].iloc[0] == 1 > bands["cars"].iloc[0] and bands.sum().tolist() == pytest.approx([1] * 4)
