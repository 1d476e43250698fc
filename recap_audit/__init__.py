"""Find what a RAG retriever missed, without labels. docs/python.md describes these names, the whole public API.

Everything lives inside this package, because top-level names such as `graph` and `state` would clash with an
application's own modules.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each name is imported on first use, so that `recap --help` loads none of the heavy libraries.
_NAMES = {
    "auditor": ["Auditor"],
    "recorder": ["Recorder"],
    "graph.build": ["build_graph"],
    "graph.components": ["Recipe"],
    "state.settings": ["Limits", "Price", "Settings"],
    "state.audit_state": ["AuditState"],
    "state.result": ["AuditResult"],
    "state.records": ["Passage", "Probe", "Query"],
    "runs.run": ["Run"],
    "inputs.queries": ["read_queries"],
    "inputs.demo_files": ["DEMO_CORPUS", "DEMO_QRELS", "DEMO_QUERIES"],
    "retrievers.builtin": ["WordLlamaEmbeddings", "open_corpus", "open_index"],
    "retrievers.declaration": ["declare"],
    "retrievers.source": ["RetrieverSource"],
    "gate.compare": ["compare"],
    "gate.check": ["check"],
    "gate.result": ["Comparison"],
    "gate.tune": ["tune"],
    "gate.tuning.result": ["Tuning"],
    "analysis.scoring": ["score"],
    "analysis.facts": ["score_facts"],
    "analysis.exports": ["export"],
    "analysis.judge_eval.rejudge": ["rejudge"],
    "report.html": ["write_report"],
    "version": ["__version__"],
    "errors": ["Halted", "SetupError"],
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}

if TYPE_CHECKING:
    from recap_audit.analysis.exports import export
    from recap_audit.analysis.facts import score_facts
    from recap_audit.analysis.judge_eval.rejudge import rejudge
    from recap_audit.analysis.scoring import score
    from recap_audit.auditor import Auditor
    from recap_audit.errors import Halted, SetupError
    from recap_audit.gate.check import check
    from recap_audit.gate.compare import compare
    from recap_audit.gate.result import Comparison
    from recap_audit.gate.tune import tune
    from recap_audit.gate.tuning.result import Tuning
    from recap_audit.graph.build import build_graph
    from recap_audit.graph.components import Recipe
    from recap_audit.inputs.demo_files import DEMO_CORPUS, DEMO_QRELS, DEMO_QUERIES
    from recap_audit.inputs.queries import read_queries
    from recap_audit.recorder import Recorder
    from recap_audit.report.html import write_report
    from recap_audit.retrievers.builtin import WordLlamaEmbeddings, open_corpus, open_index
    from recap_audit.retrievers.declaration import declare
    from recap_audit.retrievers.source import RetrieverSource
    from recap_audit.runs.run import Run
    from recap_audit.state.audit_state import AuditState
    from recap_audit.state.records import Passage, Probe, Query
    from recap_audit.state.result import AuditResult
    from recap_audit.state.settings import Limits, Price, Settings
    from recap_audit.version import __version__
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "DEMO_CORPUS",
    "DEMO_QRELS",
    "DEMO_QUERIES",
    "AuditResult",
    "AuditState",
    "Auditor",
    "Comparison",
    "Halted",
    "Limits",
    "Passage",
    "Price",
    "Probe",
    "Query",
    "Recipe",
    "Recorder",
    "RetrieverSource",
    "Run",
    "Settings",
    "SetupError",
    "Tuning",
    "WordLlamaEmbeddings",
    "__version__",
    "build_graph",
    "check",
    "compare",
    "declare",
    "export",
    "open_corpus",
    "open_index",
    "read_queries",
    "rejudge",
    "score",
    "score_facts",
    "tune",
    "write_report",
]
