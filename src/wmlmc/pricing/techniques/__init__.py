"""Ways to reach the same price for less, and the trials that choose among them."""
