def propose(draft: object, trials: object) -> None:
    return None
