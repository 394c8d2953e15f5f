"""What the paper does not have. Each file holds one departure from it."""
