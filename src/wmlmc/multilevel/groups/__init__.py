"""A finite set of models, of which one is the truth: a node is any group of them."""
