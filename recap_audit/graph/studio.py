"""The graph that `langgraph dev` serves. What it searches and calls comes from the environment, never a request."""

import os

from recap_audit.graph.build import AuditGraph, compile_graph
from recap_audit.graph.components import Recipe
from recap_audit.inputs.demo_files import DEMO_CORPUS
from recap_audit.retrievers.source import RetrieverSource


def graph_from_environment() -> AuditGraph:
    def setting(name: str) -> str | None:
        return os.environ.get(f"RECAP_{name}") or None

    retriever = setting("RETRIEVER")
    corpus = setting("CORPUS") or (None if retriever else str(DEMO_CORPUS))
    given = {"corpus": corpus, "retriever": retriever, "search": setting("SEARCH"), "embedder": setting("EMBEDDER")}
    source = RetrieverSource.model_validate({name: value for name, value in given.items() if value})
    recipe = Recipe(source=source, model=setting("MODEL"), base_url=setting("BASE_URL"))
    return compile_graph(recipe.build().deps())


graph = graph_from_environment()
