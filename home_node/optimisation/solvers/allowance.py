"""How many solvers a process keeps warm. A fleet of thousands has no memory for them all."""

import weakref


class Allowance:
    """A budget of bytes, which a holder gives back when it is collected."""

    def __init__(self, size_bytes: int) -> None:
        self.left_bytes = size_bytes

    def grants(self, holder: object, size_bytes: int) -> bool:
        """Whether there is room for so many bytes. If so, they are the holder's while it lives."""
        if size_bytes > self.left_bytes:
            return False
        self.left_bytes -= size_bytes
        weakref.finalize(holder, self._give_back, size_bytes)
        return True

    def _give_back(self, size_bytes: int) -> None:
        self.left_bytes += size_bytes
