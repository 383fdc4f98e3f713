import os

# Two workers on two cores: more threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
