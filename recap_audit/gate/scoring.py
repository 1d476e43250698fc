"""Topics for a run of the local engine, which can't read what a document states.

Its stored topics would favour the retriever that was audited, since a served document is tied to a topic more easily
than a missed one. Its scorer is free, though. So every document that any retriever served is scored again, in one list
and without regard to who served it. Each distinct text is then a topic, weighted by the square of the chance that it
is evidence. Other documents cover a topic in part, the more so the more words they share with it.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from recap_audit.engines.local.engine import LocalEngine
from recap_audit.gate.evidence import Chance, Evidence, KnownTopic, RunEvidence
from recap_audit.gate.matching import Text, same_texts
from recap_audit.gate.pool import Floats, Pool
from recap_audit.runs.storage.manifest import Manifest
from recap_audit.state.records import Passage
from recap_audit.text.excerpts import excerpt, shorten
from recap_audit.text.markup import page_title, plain_text

Scorer = Callable[[str, Sequence[Passage]], Sequence[float]]

_POWER = 2  # a likelier document also states more of the answer
_STAND_IN = 0.2  # how often one relevant document states what another does, in other words
_NEGLIGIBLE = 0.02  # of the heaviest topic's weight
_COPY_LENGTH = 0.8  # a shorter cut of a text stands for it only if it has a sentence that matters
_LEAST_DOUBT = 0.01
_LABEL_TOKENS, _LABEL_CHARS = 25, 100


def scorer_for(manifest: Manifest) -> Scorer | None:
    """The local engine's scorer, if that engine made the run."""
    if manifest.fingerprints.engine.get("engine") != LocalEngine.name:
        return None
    engine = LocalEngine()
    return lambda query, passages: engine.relevance(query, passages, manifest.settings)


def scorer_notes(manifest: Manifest) -> list[str]:
    """A note if the installed local engine is not the version that made the run."""
    made_by = manifest.fingerprints.engine
    if not scorer_for(manifest) or LocalEngine().fingerprint(manifest.settings).items() <= made_by.items():
        return []
    return ["Another version of the local engine made this audit. The installed one scored all documents again."]


def scored_pool(query: str, audits: Sequence[RunEvidence], served: Sequence[Text], scorer: Scorer) -> Pool:
    """A topic for each distinct text.

    Args:
        query: What was searched for.
        audits: Their evidence joins the pool, and tells which sentences of it matter.
        served: The documents of all retrievers under test.
        scorer: Gives each passage's chance of being evidence.
    """
    known: dict[tuple[str, str], list[Evidence]] = {}
    for source in (source for audit in audits for source in audit.evidence):
        known.setdefault(_content(source.text), []).append(source)
    keys = {text: _content(text) for text in (*served, *(sources[0].text for sources in known.values()))}
    distinct = {key: text for text, key in keys.items() if text.squashed}
    texts = [distinct[key] for key in sorted(distinct)]
    if not texts:
        return Pool([])
    chances = list(scorer(query, [text.passage for text in texts]))
    groups = same_texts(texts)
    group_of = {at: number for number, group in enumerate(groups) for at in group}
    best = [max(chances[at] for at in group) for group in groups]
    position = {keys[text]: at for at, text in enumerate(texts)}
    places = {text: (position[key], group_of[position[key]]) for text, key in keys.items() if key in position}
    similarity = _shared_terms(texts) ** 2

    topics = []
    for group, chance in zip(groups, best, strict=True):
        whole = texts[group[0]]
        if chance**_POWER <= _NEGLIGIBLE * max(best) ** _POWER:
            continue
        sources = [source for at in group for source in known.get(keys[texts[at]], ())]
        label = _label(whole, query)
        copies = (texts[at] for at in group if len(texts[at].words) >= _COPY_LENGTH * len(whole.words))
        sources += [Evidence(copy, query, [label]) for copy in copies if keys[copy] not in known]
        row = similarity[group[0]].tolist()
        # Toward other topics a chunk stands for its whole text, so that new boundaries alone change nothing.
        similar = {text: Chance(n, row[at if groups[n] is group else groups[n][0]]) for text, (at, n) in places.items()}
        topics.append(
            KnownTopic(
                label=label,
                weight=chance**_POWER,
                sources={source: source.labels[0] for source in sources},
                doubt=max(_LEAST_DOUBT, 1 - chance),
                similar=similar,
            )
        )
    return Pool(topics, {text: Chance(n, _STAND_IN * best[n]) for text, (_, n) in places.items()})


def _content(text: Text) -> tuple[str, str]:
    """Not its id, which an application may draw anew each time it starts."""
    return text.squashed, text.passage.title


def _shared_terms(texts: Sequence[Text]) -> Floats:
    """The share of each row's terms that each column holds. Terms that many of these texts have count for less."""
    counts = Counter(term for text in texts for term in text.terms)
    rarity = {term: math.log((1 + len(texts)) / count) for term, count in counts.items()}
    columns = {term: at for at, term in enumerate(sorted(term for term, count in counts.items() if count > 1))}
    has = np.zeros((len(texts), len(columns)))
    for row, text in enumerate(texts):
        has[row, [columns[term] for term in text.terms & columns.keys()]] = 1
    totals = np.array([math.fsum(rarity[term] for term in text.terms) or 1 for text in texts])
    shares = (has * [rarity[term] for term in columns]) @ has.T / totals[:, None]
    return np.minimum(shares, 1.0)


def _label(text: Text, query: str) -> str:
    heading = text.body.strip().partition("\n")[0] if len(text.heading) > 1 else ""
    name = page_title(text.passage.title or heading) or excerpt(plain_text(text.body), query, _LABEL_TOKENS)
    return shorten(name, _LABEL_CHARS)
