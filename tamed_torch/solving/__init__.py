"""From an SDE to a loop: the methods, the tamed scheme, the guard, bounds and the time grid."""
