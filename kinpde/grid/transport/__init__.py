"""Finite-volume transport, ∂t f + ∇·(speed v f) = 0, with one velocity v for each component."""
