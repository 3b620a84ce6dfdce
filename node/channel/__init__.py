"""Models of how ranges go wrong. The radio draws from them, and an estimator may be told them."""
