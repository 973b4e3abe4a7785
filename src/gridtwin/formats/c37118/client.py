"""The client's side of a conversation with a device: what to ask for, and when. No I/O."""

from gridtwin.formats.c37118.framing import encode_command
from gridtwin.formats.c37118.messages import (
    Command,
    Configuration,
    Data,
    Message,
    Order,
    Stamp,
    Stat,
    Unreadable,
)

ASK_AGAIN_S = 1.0
SILENCE_S = 5.0
_ASKS_TO_WAIT_OUT = 3


class Client:
    """Asks for the configuration, then for data, and again whenever the configuration may differ.

    It never asks for the header, which many devices do not answer.
    """

    def __init__(self, stream_id: int, now_s: float) -> None:
        self.configuration: Configuration | None = None
        self._stream_id = stream_id
        self._heard_s = now_s
        self._asks: int | None = 0
        """How often the configuration has been asked for; None while there is no need."""
        self._asked_s = now_s - ASK_AGAIN_S
        self._start_due = False
        self._announced = False
        self._stale = False

    def accept(self, message: Message, now_s: float) -> bool:
        """Note a message. False for data that may no longer mean what the configuration says."""
        match message:
            case Configuration(kind=2 | 3):
                self._start_due |= self._asks is not None
                self._heard_s = now_s if self.configuration is None else self._heard_s
                self.configuration, self._asks, self._stale = message, None, False
            case Unreadable():
                self._asks = self._asks or 0
            case Data():
                announced = (message.stat & int(Stat.CONFIGURATION_CHANGE)).any()
                return self.accept_data(bool(announced), now_s)
        return True

    def accept_data(self, announced: bool, now_s: float) -> bool:
        """The same for a data frame of which only STAT bit 10 is known."""
        self._heard_s = now_s
        # Some devices change as they raise the bit, and the standard says as they drop it.
        if announced != self._announced:
            self._asks, self._asked_s, self._stale = 0, now_s - ASK_AGAIN_S, True
            self._announced = announced
        return not self._stale or (self._asks or 0) > _ASKS_TO_WAIT_OUT

    def commands(self, now_s: float) -> list[bytes]:
        """The frames to send now."""
        orders = []
        if self._asks is not None and now_s - self._asked_s >= ASK_AGAIN_S:
            # A device with much to say may have only a CFG-3.
            third = self._asks % 2 != (
                self.configuration is not None and self.configuration.kind == 3
            )
            orders.append(Order.SEND_CFG3 if third else Order.SEND_CFG2)
            self._asks, self._asked_s = self._asks + 1, now_s
        if self._start_due:
            orders.append(Order.START)
            self._start_due = False
        return [self.command(order, now_s) for order in orders]

    def command(self, order: Order, now_s: float) -> bytes:
        # Every device understands version 1, and only CFG-3 needs version 2.
        stamp = Stamp(self._stream_id, int(now_s), version=2 if order is Order.SEND_CFG3 else 1)
        return encode_command(Command(stamp, order))

    def is_silent(self, now_s: float) -> bool:
        seconds_a_frame = -self.configuration.data_rate if self.configuration else 0
        return now_s - self._heard_s > max(SILENCE_S, 3 * seconds_a_frame)
