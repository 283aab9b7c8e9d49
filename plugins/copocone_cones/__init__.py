"""The built-in cones. Each is a plugin, written on the public API alone."""
