"""The law of loss given default, in expansion and in recession."""
