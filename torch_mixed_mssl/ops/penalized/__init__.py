"""Solvers for penalised regressions and precision matrices."""
