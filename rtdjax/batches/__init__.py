"""Many problems at once: in stacks, with a journal, on a cluster."""
