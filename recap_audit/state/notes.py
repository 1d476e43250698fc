"""A bound on the words that one result keeps, however many documents a judge finds novel."""

from collections.abc import Sequence

from recap_audit.state.records import Topic, Verdict

NOTE_BYTES = 45_000


def within_budget(verdicts: Sequence[Verdict], topics: Sequence[Topic]) -> list[Verdict]:
    """Labels, reasons and quotes go first to each gap's first document, then to each gap's second, and so on."""
    places = {doc_id: place for topic in topics if topic.is_gap for place, doc_id in enumerate(topic.evidence)}

    def priority(verdict: Verdict) -> float:
        return 0.5 if verdict.verdict == "CONTRADICTORY" else places.get(verdict.doc_id, len(verdicts))

    remaining = NOTE_BYTES
    bare = set()
    for verdict in sorted((verdict for verdict in verdicts if verdict.label or verdict.quote), key=priority):
        remaining -= len(f'"label":"{verdict.label}","reason":"{verdict.reason}","quote":"{verdict.quote}",'.encode())
        if remaining < 0:
            bare.add(verdict.doc_id)
    wordless = {"label": None, "reason": "", "quote": ""}
    return [verdict.model_copy(update=wordless) if verdict.doc_id in bare else verdict for verdict in verdicts]
