"""Feature sets, the windows that models see, and the store that holds them."""
