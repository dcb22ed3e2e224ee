"""Initial data: from any source to any level."""
