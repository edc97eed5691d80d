"""Unit commitment that also chooses `candidate` prices, for `by_price`, `exact` and `surrogate`."""
