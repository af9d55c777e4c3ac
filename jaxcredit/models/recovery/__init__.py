"""Recovery rates over the credit cycle."""
