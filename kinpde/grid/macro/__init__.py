"""The macroscopic system."""
