import math

import pytest

from recap_audit.bench.experiments.rm3 import Rm3
from recap_audit.retrievers.builtin import open_index
from recap_audit.state.records import Passage

TEXTS = [
    *["otter river 1931 common"] * 4,
    "otter river weir 1931 common",
    *["river bank common"] * 2,
    *["granite quarry common"] * 13,
]


@pytest.fixture(scope="module")
def rm3():
    passages = [Passage(id=str(row), text=text) for row, text in enumerate(TEXTS)]
    return Rm3(open_index(passages, search="bm25").index.passages)


def test_numbers_and_rare_and_common_terms_are_not_added(rm3):
    assert rm3.expanded("the otters") == {"otter": 0.5, "river": 0.5}


def test_feedback_reaches_documents_that_share_no_word_with_the_query(rm3):
    assert rm3.rank("otter", 100).tolist() == list(range(7))
    assert rm3.rank("nothing known", 100).tolist() == []


def test_new_terms_are_weighted_by_their_share_of_each_document_and_its_score():
    texts = ["otter reed reed", "otter otter silt", *["reed silt"] * 4, *["granite"] * 10]
    passages = [Passage(id=str(row), text=text) for row, text in enumerate(texts)]
    weights = Rm3(open_index(passages, search="bm25").index.passages).expanded("otter")
    damping = 1.5 * (0.25 + 0.75 * 3 / (24 / 16))  # BM25's, for three words where the mean is 1.5
    once, twice = 1 / (1 + damping), 2 / (2 + damping)
    assert weights["reed"] / weights["silt"] == pytest.approx((once * 2 / 3) / (twice / 3))
    assert math.fsum(weights.values()) == pytest.approx(1)
