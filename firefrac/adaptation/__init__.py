"""Where a mesh must be finer, and how a problem and its fields get onto the finer one."""
