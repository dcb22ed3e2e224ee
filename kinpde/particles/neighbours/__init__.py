"""Finding who is near whom."""
