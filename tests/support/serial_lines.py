"""Lines of any number of like stages."""

from buffer_env import load_line


def serial(stages, machines, capacity=20, can_pause=False, **keys):
    """Stages of the paper's downstream machines."""
    paper = load_line("paper").to_dict()
    stage = paper["downstream"] | {"machines": machines, "can_pause": can_pause}
    buffer = {"buffer": {"capacity": capacity, "holding_cost": 1}}
    parts = [stage | {"name": f"s{i}"} | (buffer if i + 1 < stages else {}) for i in range(stages)]
    return load_line({"revenue_per_item": 100, "stages": parts} | keys)
