"""What a checkpoint file holds."""

import json


def body_of(path):
    return json.loads(path.read_bytes().partition(b"\n")[2])
