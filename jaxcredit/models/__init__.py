"""One model for each method: a table in, kernels composed, a labelled result out."""
