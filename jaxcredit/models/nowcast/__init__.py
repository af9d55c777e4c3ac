"""The mixed-frequency VAR with Gaussian-process terms."""
