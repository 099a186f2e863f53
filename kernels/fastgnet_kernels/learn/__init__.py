"""Random neural networks: their training, and traffic estimation with them."""
