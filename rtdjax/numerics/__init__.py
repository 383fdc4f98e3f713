"""Numerical methods that know nothing of flow models."""

import numpy as np

# Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise every launch of a
# program maps its scratch memory anew, which takes as long as running it. The block is never touched.
np.empty(2**24, dtype=np.uint8)
