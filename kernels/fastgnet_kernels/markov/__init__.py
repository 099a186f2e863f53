"""The numerics of Markov chains. The entry points are in `qbd`, `mg1`, `gm1` and `mmatrix`.

- What they take and return: `records`, and for a distribution `distribution`.
- G and R of a QBD: `reduce` drives `quadratic` and `reduction`.
- G of a series: `methods` chooses among `automatic`, `censoring`, `pointwise`, `iteration` and `comparison`.
  `automatic` also has `accelerated`, which drives `anderson`, and `newton`, on `doubled` and `corrections`.
- Distributions: `packing` checks a stack. `routes` leads it through `sweeps`, `lanes` and `balance`, or
  `irregular`, to `unbounded`; with a capacity it goes to `finite`.
- Finite chains: `factoring`, or if they are sparse `ordering` and `fronts`, which `sparse` drives.
"""
