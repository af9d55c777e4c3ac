"""Default counts driven by a latent credit cycle."""
