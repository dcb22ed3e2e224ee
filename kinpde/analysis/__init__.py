"""What can be known of a model without a long run: its equilibria and their stability."""
