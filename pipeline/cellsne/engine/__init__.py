"""The stage graph, its keys, and the driver that takes a request through it."""
