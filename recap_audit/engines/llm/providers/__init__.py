"""One file of quirks for each provider. models.py picks among them."""
