"""What can go wrong with a guest."""


class VMError(Exception):
    """The base of the others, and a guest that could not be built or started."""


class CommandError(VMError):
    """A command's status was not zero."""


class GuestTimeoutError(VMError):
    """The guest did not do something in time."""


class GuestGoneError(VMError):
    """The guest stopped while something was expected of it."""


class SplatError(VMError):
    """The guest's kernel reported a bug."""
