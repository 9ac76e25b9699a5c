"""Independence Metropolis-Hastings, its proposals and its diagnostics. Not public."""
