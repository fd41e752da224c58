"""Routes for approvals."""

from fastapi import APIRouter

router = APIRouter(prefix="/v1", tags=["approvals"])
