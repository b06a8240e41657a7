"""Normal and Student-t distributions on intervals and boxes: moments, likelihoods and draws."""
