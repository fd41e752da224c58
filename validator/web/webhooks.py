"""Routes with which an owner chooses where it is told of its own agents."""

from validator.api.webhooks import (
    AddedEndpoint,
    EndpointId,
    EndpointInfo,
    EndpointList,
    NewEndpoint,
)
from validator.web.callers import Caller, Validator
from validator.web.routers import api_router
from validator.webhooks import endpoints

router = api_router("webhooks", prefix="/v1")


@router.post("/webhooks")
async def add_webhook(runtime: Validator, caller: Caller, new: NewEndpoint) -> AddedEndpoint:
    """Send events about the caller's agents to a URL. Only this answer has the secret."""
    return await endpoints.add(runtime, caller, new)


@router.get("/webhooks")
async def list_webhooks(runtime: Validator, caller: Caller) -> EndpointList:
    """List the caller's endpoints, each with the outcome of its last attempt."""
    return await endpoints.listed(runtime, caller)


@router.post("/webhooks/remove")
async def remove_webhook(runtime: Validator, caller: Caller, which: EndpointId) -> EndpointList:
    """Remove an endpoint with the messages that wait for it, and list those that remain."""
    return await endpoints.remove(runtime, caller, which.id)


@router.post("/webhooks/test")
async def test_webhook(runtime: Validator, caller: Caller, which: EndpointId) -> EndpointInfo:
    """Send a `webhook.test` message now, and wait for the endpoint's answer."""
    return await endpoints.send_test(runtime, caller, which.id)
