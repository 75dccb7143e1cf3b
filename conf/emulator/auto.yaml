# The run decides whether its chains move on an emulator, and on which.
_target_: auto
