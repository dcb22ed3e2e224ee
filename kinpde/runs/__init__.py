"""Simulations in memory, and carrying them out into folders: what to reuse, resume or replace."""
