"""The search kernel: plain Python, which Cython compiles with the C types in the `.pxd` files.

Compiled, it checks no index. So `RoadGraph.check` passes every map first, and each function here
checks the vertices that it is given. An answer never depends on what happens to be cached.
"""
