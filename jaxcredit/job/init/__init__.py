"""From a tape to a job file. Nothing here imports JAX, so `jaxcredit init` answers at once."""
