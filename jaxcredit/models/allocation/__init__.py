"""Portfolio allocation, and its backtest."""
