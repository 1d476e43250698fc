"""A loopback server that stands in for a hosted model."""
