"""The virtual machine in which v6blk is loaded. Start at `qemu.vm.VM`.

The guest's agent imports this package at every boot, so it imports nothing.
"""
