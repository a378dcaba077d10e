"""Registering and unregistering temporary resources."""

import os
from typing import Annotated, Literal

from pydantic import PlainValidator

from ...ledger.model import Call
from ...protocol.errors import Refused, StorageFailed
from .. import views
from ..replies import InOrder, Reply
from .registry import CallParams, Request, method

_LONGEST_PATH = 4095


def _path(value: object) -> str:
    # Not pydantic's `str`, which refuses the escapes that stand for bytes that are not UTF-8.
    if not isinstance(value, str) or not value.startswith("/") or "\0" in value:
        raise ValueError("it must be an absolute path")
    if len(os.fsencode(value)) > _LONGEST_PATH:
        raise ValueError(f"it is longer than {_LONGEST_PATH} bytes")
    return value


PathText = Annotated[str, PlainValidator(_path)]


class Registration(CallParams):
    path: PathText
    type: Literal["file", "dir"] = "file"


@method("resource.register", Registration)
def register(request: Request, params: Registration) -> Reply:
    request.client.check_local("a temporary path")
    daemon, call = request.daemon, request.call(params)
    resources = daemon.book.resources
    daemon.book.check_active(call)
    daemon.store.check_working()

    async def locate() -> Reply:
        place, objection = await daemon.temporaries.locate(
            request.client.process, call.owner.rights, params.path, params.type == "dir"
        )
        daemon.book.check_active(call)
        resource = resources.find(call, place.path)
        if resource and resource.place.is_dir != place.is_dir:
            raise Refused(f"{params.path} is already registered as another type")
        if resource:
            return daemon.archive.acknowledge(views.resource(resource) | {"place": resource.place})
        resources.check_overlap(call, place.path)
        if objection:
            raise Refused(f"{params.path} {objection}; a temporary path must be new, or empty and your own")
        added = resources.register(call, place)
        _tell_owner(request, call)

        def undo(_: StorageFailed) -> None:
            resources.drop(added)
            _tell_owner(request, call)

        return daemon.archive.acknowledge(views.resource(added) | {"place": place}, undo)

    return InOrder(locate)


@method("resource.unregister", Registration)
def unregister(request: Request, params: Registration) -> Reply:
    request.client.check_local("a temporary path")
    daemon, call = request.daemon, request.call(params)
    resources = daemon.book.resources
    daemon.book.check_active(call)

    def drop(path: str) -> Reply:
        daemon.book.check_active(call)
        if resource := resources.find(call, path):
            resources.drop(resource)
            _tell_owner(request, call)
        return daemon.archive.acknowledge({"path": path, "wasRegistered": resource is not None})

    async def locate() -> Reply:
        place, _ = await daemon.temporaries.locate(
            request.client.process, call.owner.rights, params.path, False
        )
        return drop(place.path)

    return drop(params.path) if resources.find(call, params.path) else InOrder(locate)


def _tell_owner(request: Request, call: Call) -> None:
    if call.owner != request.session.owner:
        request.daemon.temporaries.tell(request.daemon.sessions.of(call.owner), call)
