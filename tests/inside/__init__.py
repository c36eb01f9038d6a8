"""Code that runs in the guest, called through `tests.support.remote`.

Starting a program in an emulated guest takes a tenth of a second, and each import adds to it.
So one interpreter serves a whole test, and these modules import little.
"""
