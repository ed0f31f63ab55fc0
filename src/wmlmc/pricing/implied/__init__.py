"""From quotes to a model that reprices them."""
