"""What is built on a fit: intervals, engineering figures, reaction and the design of tests."""
