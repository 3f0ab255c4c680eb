"""What a user's subclass may inherit. A claim that holds for one formula can be false of another."""


def _owner(cls: type, name: str) -> type | None:
    return next((base for base in cls.__mro__ if name in vars(base)), None)


def _is_ours(owner: type | None) -> bool:
    return owner is None or owner.__module__.partition(".")[0] == "jaxdca"


def overrides(cls: type, *names: str) -> bool:
    """Return whether a class from outside the library defines any of these members of `cls`."""
    return not all(_is_ours(_owner(cls, name)) for name in names)


def withdraw_claims(cls: type, base: type, formulas: tuple[str, ...], claims: tuple[str, ...]) -> None:
    """If `cls` has `formulas` of its own, give it the general version that `base` has of each of the `claims`.

    A user's methods stay. So does a user's flag, unless it was set for other formulas than those of `cls`.
    """
    if not overrides(cls, *formulas):
        return
    for name in claims:
        owner = _owner(cls, name)
        if owner is None or _is_ours(owner) or _is_outdated(cls, owner, name, formulas):
            setattr(cls, name, vars(_owner(base, name))[name])


def _is_outdated(cls: type, owner: type, flag: str, formulas: tuple[str, ...]) -> bool:
    if vars(owner)[flag] is not True or not overrides(owner, *formulas):
        return False
    return any(_owner(cls, name) is not _owner(owner, name) for name in formulas)
