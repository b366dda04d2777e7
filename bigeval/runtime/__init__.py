"""What a run may use: threads or a Dask cluster, and memory. Nothing here knows of equations.

Start with memory_plan.py for memory, threads.py for threads, and cluster.py with worker.py for Dask.
"""
