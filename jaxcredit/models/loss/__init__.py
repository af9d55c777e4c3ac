"""The loss distribution of a loan book."""
