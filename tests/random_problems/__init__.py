"""Seeded random problems, each asked every public question and compared with a dense oracle.

A problem is drawn at unit scale from well-separated numbers, and the oracle solves it there. The
library gets it in other units, and its answers are mapped back. `problem.draw(seed)` gives one.
"""
