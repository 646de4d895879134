"""Compares today's answer with a recorded one. An object may gain fields; nothing else may differ."""


def differences(recorded, today, place):
    if isinstance(recorded, dict) and isinstance(today, dict):
        for name, value in recorded.items():
            if name in today:
                yield from differences(value, today[name], f"{place}.{name}")
            else:
                yield f"{place}.{name} is gone"
    elif isinstance(recorded, list) and isinstance(today, list):
        if len(recorded) != len(today):
            yield f"{place} had {len(recorded)} items, and has {len(today)}"
        else:
            for index, pair in enumerate(zip(recorded, today, strict=True)):
                yield from differences(*pair, f"{place}[{index}]")
    elif type(recorded) is not type(today) or recorded != today:  # to Python, True equals 1
        yield f"{place} was {recorded!r}, and is {today!r}"
