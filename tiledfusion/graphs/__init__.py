"""All that looks inside a dask graph."""
