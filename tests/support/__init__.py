"""The host's side of the module's tests. Start with `lab.Lab`."""
