"""Finding the network of compartments that explains a record."""
