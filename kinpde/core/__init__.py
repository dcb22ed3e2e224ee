"""What every solver is made of: a state, operators, the time loop, its health, and settings."""
