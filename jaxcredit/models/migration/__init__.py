"""Migration matrices, from shares, rating histories or counts."""
