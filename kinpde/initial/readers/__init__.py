"""Initial data from users' arrays, tables and results."""
