"""The one error that commands show as a message and not as a traceback."""


class InputError(Exception):
    """Something that the user gave is wrong. The text names the cause, and the mend where there is one."""
