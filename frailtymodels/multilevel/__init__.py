"""Several normal effects: their parameters, and expectation propagation over them."""
