"""A file for each solver, the problem that they share, and the rule that chooses among them.

| files                                          | job                                  |
| entries, cholesky, qr, dual, sparse, iterative | the solvers                          |
| problem, base                                  | what they are given, and their API   |
| choice, costs                                  | the rule behind "auto"               |
| observing, exact_rows                          | rows with no noise                   |
| weight_space                                   | what cholesky and qr share           |
| kernel                                         | `Φ C Φᵀ`, for dual                   |
| *_system, variance_estimates                   | iterative's system and estimates     |
"""
