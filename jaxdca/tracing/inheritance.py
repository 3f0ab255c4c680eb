"""What a user's subclass may inherit. A shortcut that holds for one formula can be false of another."""


def _is_ours(cls: type, name: str) -> bool:
    owner = next((base for base in cls.__mro__ if name in vars(base)), None)
    return owner is None or owner.__module__.partition(".")[0] == "jaxdca"


def overrides(cls: type, *names: str) -> bool:
    """Return whether a class from outside the library defines any of these members of `cls`."""
    return not all(_is_ours(cls, name) for name in names)


def reset_inherited(cls: type, base: type, *names: str) -> None:
    """Give `cls` the general version that `base` has of each member, unless the user has written another."""
    for name in names:
        if _is_ours(cls, name):
            setattr(cls, name, vars(base)[name])
