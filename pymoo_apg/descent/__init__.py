"""The five steps of the method, on arrays, for all starts at once. Nothing here knows pymoo.

Begin with `engine`, the loop. It takes one of two rules: `printed`, the paper's, or `aimed`, the
default. That one lowers a `merit` by steps δ that solve a `subproblem`, with a `curvature` model B.
Large subproblems go to `limited` (many variables) or `many` (many constraints).

Lengths "of the box" are in each variable's `Space.unit`.
"""
