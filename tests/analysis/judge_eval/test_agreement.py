import random

import pytest
from sklearn.metrics import cohen_kappa_score
from statsmodels.stats import inter_rater

from recap_audit.analysis.judge_eval.agreement import cohen_kappa, fleiss_kappa


@pytest.mark.parametrize("seed", range(12))
def test_kappas_equal_those_of_independent_libraries(seed):
    chance = random.Random(seed)
    labels, raters = range(chance.randint(2, 5)), chance.randint(2, 6)
    truths = chance.choices(labels, k=40)
    items = [
        [truth if chance.random() < seed / 12 else chance.choice(labels) for _ in range(raters)] for truth in truths
    ]
    first, second, *_ = zip(*items, strict=True)
    assert cohen_kappa(first, second) == pytest.approx(cohen_kappa_score(first, second))
    assert fleiss_kappa(items) == pytest.approx(inter_rater.fleiss_kappa(inter_rater.aggregate_raters(items)[0]))


def test_kappa_is_undefined_without_variety_or_a_second_rater():
    assert cohen_kappa("aa", "aa") is cohen_kappa("", "") is None
    assert fleiss_kappa(["aa", "aa"]) is fleiss_kappa(["a", "b"]) is fleiss_kappa([]) is None
    with pytest.raises(ValueError, match="same number"):
        fleiss_kappa(["ab", "abb"])
