"""From a file to records: tables, columns, times and notes. No JAX."""
