"""Where runs are made: threads, executors, Dask and batch queues."""
