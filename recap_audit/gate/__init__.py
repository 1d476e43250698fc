"""The release gate: whether a change to the retriever loses evidence."""
