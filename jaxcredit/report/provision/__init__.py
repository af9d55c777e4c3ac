"""How a provision is shown."""
