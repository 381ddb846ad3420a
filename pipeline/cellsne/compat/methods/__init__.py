"""Methods that were once the default, kept so that released runs reproduce."""
