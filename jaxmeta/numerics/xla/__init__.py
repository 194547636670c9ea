"""All that reads or rewrites a jaxpr, or lays out a batch. No other folder uses JAX's internals."""
