"""A second back end for Firedrake's form compiler: fused cell loops, vectorised across cells.

TSFC still turns UFL into tabulated finite element arithmetic. `unroll` flattens that into the
scalar `graph`, where several forms share their common subexpressions; `emit` writes it as C; `loop`
compiles and runs it. Whatever they cannot take goes to Firedrake's own assembler.
"""
