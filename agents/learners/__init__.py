"""Our own learners, one to a file. `agents.registry` names them, and imports each when it runs."""
