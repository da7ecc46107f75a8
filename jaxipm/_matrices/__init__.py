"""Q, A and G, in each of the forms that a problem may hold them."""
