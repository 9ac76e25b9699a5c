"""The default surrogate's parts: GLLiM experts refined for the likelihood. Not public."""
