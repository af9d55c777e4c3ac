"""PDs from loan records, with the credit cycle."""
