"""The problems as users describe them."""
