"""How a run can end, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """How a run ended. `str(status)` says what happened and what to try.

    The members are `OK`, `NO_FAILURE_FOUND`, `NOT_CONVERGED`, `STALLED`, `TOO_FEW_FAILURES`,
    `HEAVY_TAILS`, `MISSED_MODE`, `TARGET_NOT_REACHED`, `NAN_COSTS`, `ROUNDING`, `UNDERFLOW`,
    `POOR_SURROGATE`, `UNSTEERED_NOISE` and `BEYOND_THE_DATA`.

    Example:
        ```python
        if result.status != mj.Status.OK:
            print(result.message)
        ```
    """

    # The numbers are stored in saved files: add new ones at the end.
    OK = 0
    NO_FAILURE_FOUND = 1
    NOT_CONVERGED = 2
    STALLED = 3
    TOO_FEW_FAILURES = 4
    HEAVY_TAILS = 5
    MISSED_MODE = 6
    TARGET_NOT_REACHED = 7
    NAN_COSTS = 8
    UNDERFLOW = 9
    ROUNDING = 10
    POOR_SURROGATE = 11
    UNSTEERED_NOISE = 12
    BEYOND_THE_DATA = 13

    def __str__(self) -> str:
        return f"{self.name}: {_EXPLANATIONS[self]}"

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)


_EXPLANATIONS = {
    Status.OK: "the estimate passed every check.",
    Status.NO_FAILURE_FOUND: (
        "no failure was found, which does not show that the probability is 0. Check that the cost "
        "can reach 0 or less, give it a slope toward failure, or raise max_evaluations."
    ),
    Status.NOT_CONVERGED: (
        "the run ended before it had reached failure and looked for other failure modes. Raise "
        "max_evaluations, or the method's max_levels."
    ),
    Status.STALLED: (
        "the samples stopped getting closer to failure. The failures may be a small target or be "
        "scattered, or the cost may be noisy. Try the default method, with explore=True and the "
        "guarded fit, which has other ways to reach them."
    ),
    Status.TOO_FEW_FAILURES: (
        "the estimate rests on too few effective failures for its error bar to hold. Raise "
        "max_evaluations."
    ),
    Status.HEAVY_TAILS: (
        "a few samples carry much of the estimate, so it is likely too low and its error bar too "
        "narrow. Raise max_evaluations."
    ),
    Status.MISSED_MODE: (
        "the run saw failures of a kind that the estimate does not cover, so it is likely too low. "
        "Raise max_evaluations."
    ),
    Status.TARGET_NOT_REACHED: (
        "the evaluations ran out before the relative standard error was as small as target_cov. "
        "Raise max_evaluations or target_cov."
    ),
    Status.NAN_COSTS: (
        "some costs were NaN and were counted as failures. Run the simulator on "
        "result.nan_example, "
        "and return +inf (safe) or -inf (failed) for such inputs."
    ),
    Status.ROUNDING: (
        "rounding, not the model, decided which samples fail. Mend the cause that follows, or "
        "enable float64 with jax.config.update('jax_enable_x64', True)."
    ),
    Status.POOR_SURROGATE: (
        "the surrogate predicts the simulations too poorly for an error bar to hold. The usual "
        "causes are a step, noise, several modes in one margin, or too few samples. Return a "
        "smooth margin for each way of failing, give a gradient or a coarse model, or raise "
        "max_evaluations. With some thousands, the default samples where no surrogate fits."
    ),
    Status.UNSTEERED_NOISE: (
        "some draws are not inputs, so the search could not reach a failure that needs a rare "
        "value of one, and the estimate may be far too low. cost.noise names them; make each with "
        "a distribution that can be steered."
    ),
    Status.BEYOND_THE_DATA: (
        "most failures take the smallest or the largest value of a measured input. Values beyond "
        "that are as likely, and the data cannot show them. Fit a distribution to that input."
    ),
    Status.UNDERFLOW: (
        "the probability is too small for this float type. Read result.log_probability, or enable "
        "float64 with jax.config.update('jax_enable_x64', True)."
    ),
}


def advice(status: Status, route: str, num_margins: int) -> str:
    """The status in words, with only those further remedies that this run has not used."""
    words = [str(status)]
    if status == Status.MISSED_MODE and route == "surrogate":
        words.append("With some thousands, the default then samples instead.")
    if status == Status.NO_FAILURE_FOUND and route == "splitting":
        words.append("The state, or what observe returns, must show how near a failure is.")
    if status == Status.MISSED_MODE and num_margins == 1:
        words.append("If there are several ways to fail, return a margin for each.")
    return " ".join(words)
