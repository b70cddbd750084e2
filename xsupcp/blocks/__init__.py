"""Passes over the chunks of an array. This is the only place that knows of Dask."""
