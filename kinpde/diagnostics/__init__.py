"""Numbers that describe a state, one file each."""
