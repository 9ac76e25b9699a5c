"""A small recurrent network: the model of values that has no fixed form."""
