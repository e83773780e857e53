"""A second back end for Firedrake's form compiler: fused cell loops, vectorised across cells.

TSFC still turns UFL into tabulated finite element arithmetic. `unroll` flattens that into the
scalar `graph`, where several forms share their common subexpressions, and `plan` settles the loop.
`emit` writes it as C, `bytecode` for an interpreter, and `tiers` chooses between the two. `loop`
binds it to a mesh. Whatever they cannot take goes to Firedrake's own assembler.
"""
