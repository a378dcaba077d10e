"""Keys: each has at most one live holder for each user."""

from ..protocol.errors import Duplicate
from ..protocol.framing import Json
from .events import Event, KeyReleased
from .model import Call, Operation

Holder = Operation | Call


def user_of(holder: Holder) -> int:
    return holder.uid if isinstance(holder, Operation) else holder.owner.rights.uid


def held_error(key: str, holder: Json) -> Duplicate:
    what = f' ("{holder["description"]}")' if holder["description"] else ""
    where = f" on host {holder['host']}" if "host" in holder else ""
    ending = ", which is still being cleaned up" if holder.get("ending") else ""
    details = {name: holder[name] for name in ("operationId", "participantId", "host") if name in holder}
    return Duplicate(
        f"the key '{key}' is held by operation {holder['operationId']}{what}{where}{ending}",
        key=key,
        **details,
    )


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
            about = {"operationId": holder.operation_id, "participantId": owner.participant_id}
            raise held_error(
                taker.key, about | {"description": holder.description, "ending": bool(holder.ending)}
            )

    def holders(self) -> list[Holder]:
        return list(self._holders.values())

    def release(self, holder: Holder) -> None:
        if holder.key is not None:
            del self._holders[user_of(holder), holder.key]
            self._events.append(KeyReleased(user_of(holder), holder.key))
