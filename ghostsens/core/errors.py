"""The one error type that users see."""


class GhostsensError(Exception):
    """A call, model or file that cannot be used. The message names the cause and the way out."""


def no_steady_state(why: str) -> GhostsensError:
    """The error for a model that never settles. `why` is a clause without a full stop."""
    return GhostsensError(
        f"The model has no steady state: {why}. Ask for sensitivities at given times with `transient`."
    )
