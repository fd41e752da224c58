"""The settings with which an MCP client starts an agent's server."""

import json
import math
import os
import sys
from pathlib import Path
from typing import Any

from validator.files import naming, read_text, write_atomically
from validator.mandates import Malformed
from validator.mandates.documents import parse_json, refuse_repeats
from validator.owner.agent_folder import AgentFolder

MAX_SETTINGS_BYTES = 32 * 1024 * 1024

_SERVERS = "mcpServers"


def server_settings(agent: AgentFolder) -> dict[str, Any]:
    """Return the server's settings.

    Every path is absolute, since a client starts the server in its own folder and environment.
    """
    script = Path(sys.executable).with_name("canton-mandate")
    command = [str(script)] if script.exists() else [sys.executable, "-m", "validator"]
    server = {"command": command[0], "args": [*command[1:], "mcp", "--agent", str(agent.path)]}
    ca_file = os.environ.get(variable := "CANTON_MANDATE_CA_FILE")
    environment = {"env": {variable: str(Path(ca_file).absolute())}} if ca_file else {}
    return {_SERVERS: {agent.name: server | environment}}


def client_files() -> dict[str, Path]:
    """Where common clients keep their `mcpServers`."""
    home = Path.home()
    desktop = "Library/Application Support" if sys.platform == "darwin" else ".config"
    return {
        "claude-code": Path(".mcp.json").absolute(),
        "claude-desktop": home / desktop / "Claude" / "claude_desktop_config.json",
        "cursor": home / ".cursor" / "mcp.json",
        "gemini": home / ".gemini" / "settings.json",
    }


def file_of(client: str) -> Path:
    """`client` is one of `client_files`, or the path of a JSON file."""
    if path := client_files().get(client):
        return path
    if not client.lower().endswith(".json"):
        raise Malformed(f"give the path of a .json file, or one of {', '.join(client_files())}")
    return Path(client).expanduser().absolute()


def with_server(path: Path, agent: AgentFolder) -> dict[str, Any]:
    """The file's settings with the agent's server added. Raises if anything would be lost."""
    with naming(path):
        text = read_text(path, limit=MAX_SETTINGS_BYTES) if path.exists() else ""
        try:
            refuse_repeats(parse_json(text.strip() or "{}", max_depth=64, max_values=10**6))
        except Malformed as error:
            raise Malformed(f"{error}. Mend it, or paste the settings in by hand.") from None
        settings = json.loads(text.strip() or "{}", parse_float=_finite)
        if not isinstance(settings, dict) or not isinstance(settings.get(_SERVERS, {}), dict):
            raise Malformed(f"it is not an object with `{_SERVERS}`. Choose another file.")
        servers, ours = settings.setdefault(_SERVERS, {}), server_settings(agent)[_SERVERS]
        earlier = servers.get(agent.name, ours[agent.name])
        if not _may_replace(earlier, agent):
            raise Malformed(f"it has another server named {agent.name}. Rename that one first.")
        servers[agent.name] = earlier | ours[agent.name]
    return settings


def _finite(text: str) -> float:
    """An infinity would be written back as something that is not JSON."""
    if not math.isfinite(number := float(text)):
        raise Malformed("it has a number that is too large. Paste the settings in by hand.")
    return number


def _may_replace(server: object, agent: AgentFolder) -> bool:
    """Whether the entry belongs to this agent, or to an agent whose folder is gone."""
    args = server.get("args") if isinstance(server, dict) else None
    if not isinstance(args, list) or "--agent" not in args[:-1]:
        return False
    folder = Path(str(args[args.index("--agent") + 1]))
    return not AgentFolder(folder).exists or folder.resolve() == agent.path.resolve()


def install(path: Path, agent: AgentFolder) -> None:
    text = json.dumps(with_server(path, agent), indent=2, ensure_ascii=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, text.encode(errors="backslashreplace") + b"\n")
