"""The power-cut campaign. docs/durability.md describes it."""
