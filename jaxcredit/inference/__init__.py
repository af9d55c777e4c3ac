"""Drivers that serve every model: optimise, run EM, spread work over devices. Internal."""
