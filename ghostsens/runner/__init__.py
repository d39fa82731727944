"""Budget, workers, rounds and schedule. It knows no estimator by its class."""
