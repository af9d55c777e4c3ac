"""Speed, memory and statistical studies. Run them all with `python -m benchmarks`."""
