"""G-networks with triggers, batch removal, catastrophes and resets."""
