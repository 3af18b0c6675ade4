"""Which designs to evaluate, and where to aim descents. Nothing here knows pymoo.

Begin with `spreading`, the default search; docs/method.md explains it. The words used throughout:

move
    A way of spending evaluations. The scheduler gives the moves turns.
wave
    Descents that run in step and share their batches.
samples, nodes
    The non-dominated points among all evaluations, and among the ends of descents.
place
    Where on the front one of the final points should lie.
extent, spread
    The range of an objective on the front, and the typical range of a value among the starts.
Z
    Objective values, scaled so that the front spans about 0 to 1.
probe
    An evaluation for a finite difference. Jacobians that need none are called free.
focus
    The parts of the front near the user's reference points.
"""
