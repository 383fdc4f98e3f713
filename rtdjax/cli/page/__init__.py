"""The page of `rtdjax open`. It sets the options of `rtdjax fit` by pointing, and shows what they give."""
