"""The application's answer chain."""
