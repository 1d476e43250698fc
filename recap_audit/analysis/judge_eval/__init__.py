"""Checking the judge: re-judging, people's ratings, and agreement."""
