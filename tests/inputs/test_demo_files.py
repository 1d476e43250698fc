from recap_audit.inputs.corpus import read_corpus
from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS, DEMO_QUERIES
from recap_audit.inputs.qrels import read_qrels
from recap_audit.inputs.queries import read_queries


def test_the_demo_files_agree():
    passages, qrels = list(read_corpus(DEMO_CORPUS)), read_qrels(DEMO_QRELS)
    assert len(passages) >= 160
    assert all(passage.title and passage.source and 40 <= len(passage.text.split()) <= 90 for passage in passages)
    assert qrels.keys() == {query.id for query in read_queries(DEMO_QUERIES)}
    assert set().union(*qrels.values()) < {passage.id for passage in passages}
