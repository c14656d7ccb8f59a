"""The errors that commands show as a message and not as a traceback."""


class InputError(Exception):
    """Something that the user gave is wrong. The text names the cause, and the mend where there is one."""


class WriteError(InputError):
    def __init__(self, path: object, why: str | None) -> None:
        super().__init__(f"cannot write {path}: {why}")
        self.why = why
