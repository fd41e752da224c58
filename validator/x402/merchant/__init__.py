"""The merchant's side: the middleware, its prices, and its client of the facilitator."""
