"""Random problems in which every pair of features meets, and the oracles that judge them."""
