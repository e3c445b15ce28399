"""Training the pitch tracker."""
