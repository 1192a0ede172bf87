"""Work on the hosts of a Dask cluster. It needs the extra `cluster`."""
