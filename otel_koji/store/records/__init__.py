"""What is stored: spans, and the rows and sums derived from them."""
