"""Experiments on labelled data: `recap bench`."""
