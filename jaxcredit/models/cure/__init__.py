"""Cure and provision release of loans in default."""
