"""How a fitted hazard model is shown."""
