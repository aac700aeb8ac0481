import numpy as np
import pandas as pd
import pytest
from cases import populationsim_project, small_town

import popopt as po


def table(values, rows, columns):
    return pd.DataFrame(values).rename_axis(index=rows, columns=columns).stack()


def test_a_lower_table_keeps_its_conditional_distribution():
    first, second = po.harmonise_tables(
        [table([[10, 30], [25, 35]], "age", "sex"), table([[1, 3], [0, 0]], "age", "income")]
    )
    assert first.tolist() == [10, 30, 25, 35]
    np.testing.assert_allclose(second, [10, 30, 15, 45], atol=1e-6)


def test_a_cross_linked_table_is_fitted_to_both_margins_and_keeps_its_odds_ratio():
    tables = [
        table([[10, 30], [20, 40]], "a", "i"),
        table([[1, 1], [2, 1]], "a", "l"),
        table([[5, 1], [2, 4]], "i", "l"),
    ]
    crossed = po.harmonise_tables(tables)[2].unstack().to_numpy()
    np.testing.assert_allclose([*crossed.sum(axis=1), *crossed.sum(axis=0)], [30, 70, 60, 40])
    assert crossed[0, 0] * crossed[1, 1] / crossed[0, 1] / crossed[1, 0] == pytest.approx(10)


@pytest.mark.parametrize("how", ["ranking", "least_change"])
def test_no_conflict_is_left_and_hard_targets_stay(how):
    problem = small_town(noise=0.03)[0]
    agreed = po.harmonise(problem, how)
    assert any("should equal" in warning for warning in problem.check())
    assert not any("should equal" in warning for warning in agreed.check())
    assert "households" not in set(po.target_changes(problem, agreed)["control"])


def test_the_least_change_falls_on_the_least_important_in_proportion():
    homes = po.Sample(pd.DataFrame({"size": [1, 2, 3]}))
    targets = [
        po.Target(100),
        po.Target(50, where="size == 1", importance=2),
        po.Target(40, where="size == 2"),
        po.Target(20, where="size == 3"),
    ]
    problem = po.Problem(homes, targets=targets)
    np.testing.assert_allclose(
        po.target_changes(problem, po.harmonise(problem))["change"], [-20 / 3, -10 / 3], atol=1e-3
    )


@pytest.mark.parametrize(("how", "sizes"), [("least_change", [30, 50, 20]), ("ranking", np.array([30, 51, 20]) / 1.01)])
def test_a_run_writes_the_changes_out(cli, tmp_path, how, sizes):
    project = populationsim_project(
        tmp_path / "p", {"TAZ_control_data": "TAZ,HH,S1,S2,S3,KIDS\n11,100,30,51,20,40\n12,40,20,10,10,14\n"}
    )
    assert cli("run", project, "--out", tmp_path / "out", "--harmonise", how)[0] == 0
    assert pd.read_csv(tmp_path / "out/changes.csv")["change"].sum() == pytest.approx(-1)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/fit.csv").query("zone == 11")["target"][1:4], sizes)
