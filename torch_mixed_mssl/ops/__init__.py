"""Pure tensor functions. Internal, and free of Pyro."""
