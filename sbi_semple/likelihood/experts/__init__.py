"""The mixture of experts: the model, its fit, its smooth rivals and the search among them."""
