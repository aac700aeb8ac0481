"""Newton's method on the dual, with the Hessian in the shape of the geography.

The dual has one multiplier m for each target cell, and is minimised:

    sum over types and zones of D*(incidence . m)  +  sum over cells of penalty(m)

Read from the top down: `solver` chooses how to settle the misses that come first, `tiers` being the way for large
problems. `path` is one solve. `outer` goes through its stages of growing losses, and moves the multipliers that seed
areas share. `inner` takes the steps within one seed area, and `elimination` solves for each step. Between steps,
`zones` lets small zones catch up on their own, and `subtrees` gives each part of the area its own step length.
`penalty` is the second sum, and `solvers.dual` the first.
"""
