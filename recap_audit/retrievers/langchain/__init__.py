"""Depth and filters on LangChain's own classes."""
