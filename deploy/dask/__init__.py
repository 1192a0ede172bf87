"""Work on the hosts of Dask's workers. It needs the extra `cluster`."""
