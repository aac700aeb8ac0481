"""Newton's method on the dual, with the Hessian in the shape of the geography."""
