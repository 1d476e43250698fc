"""The parts of `tune`: what to try, how each did, and what to recommend."""
