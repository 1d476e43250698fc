"""Where a run's queries are audited: on threads, or on Dask workers."""
