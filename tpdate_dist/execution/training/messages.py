"""How the processes of a Ray Train run reach its driver.

`ray.train.report` reaches only the controller, and each poll of that takes just one report.
"""

from typing import Any


class MessageQueue:
    """Runs as an actor. Messages stay pickled, so that it never has to import torch."""

    def __init__(self) -> None:
        self._messages: list[bytes] = []
        self._controller: Any = None
        self._open = False

    def open(self) -> None:
        """Tell the workers, which may have started early, that their plans are written."""
        self._open = True

    def is_open(self) -> bool:
        return self._open

    def put(self, message: bytes) -> None:
        self._messages.append(message)

    def drain(self) -> list[bytes]:
        messages, self._messages = self._messages, []
        return messages

    def set_controller(self, controller: Any) -> None:
        self._controller = controller

    def controller(self) -> Any:
        return self._controller
