"""Solvers that follow agents one by one."""
