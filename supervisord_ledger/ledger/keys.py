"""Keys: each has at most one live holder for each user."""

from ..protocol.errors import Duplicate
from .events import Event, KeyReleased
from .model import Call, Operation

Holder = Operation | Call


def user_of(holder: Holder) -> int:
    return holder.uid if isinstance(holder, Operation) else holder.owner.rights.uid


class Keys:
    def __init__(self, events: list[Event]) -> None:
        self._events = events
        self._holders: dict[tuple[int, str], Holder] = {}

    def holder(self, uid: int, key: str) -> Holder | None:
        return self._holders.get((uid, key))

    def take(self, taker: Holder) -> None:
        if taker.key is None:
            return
        holder = self._holders.setdefault((user_of(taker), taker.key), taker)
        if holder is not taker:
            owner = holder.initiator if isinstance(holder, Operation) else holder.owner
            what = f' ("{holder.description}")' if holder.description else ""
            ending = ", which is still being cleaned up" if holder.ending else ""
            raise Duplicate(
                f"the key '{taker.key}' is held by operation {holder.operation_id}{what}{ending}",
                key=taker.key,
                operationId=holder.operation_id,
                participantId=owner.participant_id,
            )

    def release(self, holder: Holder) -> None:
        if holder.key is not None:
            del self._holders[user_of(holder), holder.key]
            self._events.append(KeyReleased(user_of(holder), holder.key))
