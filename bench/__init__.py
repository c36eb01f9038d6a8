"""v6blk beside its peers, in one boot. docs/performance.md has the method and the results."""
