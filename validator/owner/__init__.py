"""An owner's side: a folder with its agents, and giving, changing and ending their budgets."""

from validator.owner.agent_folder import AgentFolder
from validator.owner.home import Home

__all__ = ["AgentFolder", "Home"]
