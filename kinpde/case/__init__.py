"""From TOML to objects."""
