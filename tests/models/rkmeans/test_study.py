"""A quick, seeded part of the paper's study, and the choice of the number of clusters."""

import pytest
from sklearn.exceptions import ConvergenceWarning

from tests.benchmarks.papers import rkmeans as study
from tests.benchmarks.papers.rkmeans import ONE_CLUSTER, SETTINGS, Setting
from tocsin_models.rkmeans import RKMeans


@pytest.mark.parametrize("number", SETTINGS)
def test_units_are_grouped_as_well_as_the_paper_or_nearly_as_the_oracle(number):
    setting, paper, _ = SETTINGS[number]
    ours, oracle = study.grouped_correctly(setting, runs=15).mean(axis=0)
    # Forty units say too little about the clusters of setting 4 to come nearer.
    assert ours >= min(paper, oracle - (7 if number == 4 else 1.5))


@pytest.mark.parametrize("selection", ["bootstrap", "wilcoxon", "bic"])
@pytest.mark.parametrize("setting", [ONE_CLUSTER, SETTINGS[1][0]], ids=["one", "two"])
def test_the_number_of_clusters_is_found(setting, selection):
    assert study.right_count(setting, runs=10, selection=selection) >= 90


def test_clusters_at_different_levels_are_not_taken_for_a_frailty():
    levels = Setting((200, 200, 200), before=(100, 300, 900), after=(40, 120, 360))
    assert study.right_count(levels, runs=3) == 100


def test_intervals_cover_the_truth():
    assert min(study.coverage(SETTINGS[1][0], runs=10)) >= 85


def test_intervals_narrow_with_the_level_and_tell_the_clusters_apart():
    sample = SETTINGS[1][0].draw(0)
    model = study.fit(sample, 0, n_clusters=2, n_bootstrap=100)
    wide, narrow = (
        model.intervals(sample.events, end=sample.ends, level=level)["change_point"] @ [-1, 1]
        for level in (0.95, 0.5)
    )
    assert ((narrow > 0) & (narrow < wide) & (wide < 20)).all()


def test_a_test_stops_early_only_when_it_cannot_reject():
    first, second = study.fit(SETTINGS[1][0].draw(0), 0, n_bootstrap=400).selection_
    assert (first["replicates"], first["p_value"], first["rejected"]) == (400, 1 / 401, True)
    assert second["replicates"] < 400
    assert second["p_value"] * (second["replicates"] + 1) > 0.02 * 401


def test_reaching_the_limit_on_clusters_gives_a_warning():
    sample = SETTINGS[11][0].draw(0)
    with pytest.warns(ConvergenceWarning, match="limit of 2 clusters"):
        RKMeans(max_clusters=2, selection="bic", random_state=0).fit(sample.events, end=sample.ends)


def test_a_bayes_factor_finds_faint_clusters_that_the_bootstrap_misses():
    setting = SETTINGS[4][0]
    assert (
        study.right_count(setting, 12) >= study.right_count(setting, 12, selection="bootstrap") + 15
    )
