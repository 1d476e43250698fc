"""Fitting the local engine's weights: `python -m recap_audit.bench.fit`."""
