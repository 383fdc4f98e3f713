"""From a model and a record to parameters and their errors."""
