"""Running units on threads or on Ray: the planner, the executor, and all of Ray and Dask."""
