"""`copocone check`."""

from typing import Any

import click

from copocone.cli.messages import printable, say, say_json

# Answers are printed this many at a time.
LINES = 10_000


@click.command()
@click.argument("file")
@click.option("--completely-positive", "dual", is_flag=True, help="Ask about complete positivity instead.")
@click.option("--certificate", metavar="OUT", help="Write the proof to this file.")
@click.option("--time-limit", metavar="S", type=float, help="Seconds after which the answer is 'undecided'.")
@click.option("--explain", is_flag=True, help="Print the proof in words.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def check(
    file: str, dual: bool, certificate: str | None, time_limit: float | None, explain: bool, as_json: bool
) -> None:
    """Decide exactly whether the matrix in FILE is copositive. A .npy stack gets one answer a line."""
    import copocone
    from copocone.formats.matrices.matrix import read_matrix
    from copocone.formats.matrices.npy import MAGIC, mapped_stack, read_npy
    from copocone.formats.source import Source
    from copocone.runtime import interrupts
    from copocone.runtime.saving import check_writable

    stack = mapped_stack(file)
    source = Source.load(file) if stack is None else None
    if source is not None and source.data.startswith(MAGIC) and getattr(array := read_npy(source), "ndim", 0) > 2:
        stack = array
    if source is None or stack is not None:
        if dual or certificate or explain or time_limit is not None:
            raise click.UsageError(f"{printable(file)} is a stack of matrices, for which --json is the only option")
        return _check_stack(file, stack, as_json)
    if certificate:
        check_writable(certificate, sparing=[file])
    decide = copocone.is_completely_positive if dual else copocone.is_copositive
    matrix = read_matrix(source, exact=True)
    decisions = []
    with interrupts.deferred():
        interrupts.completes(lambda: decisions.append(decide(matrix, time_limit=time_limit)))
        decision = decisions[0] if decisions else copocone.Decision(None, "interrupted")
        explained = explain and decision.certificate is not None
        _print_decision(file, decision, dual=dual, witness_wanted=not explained, as_json=as_json)
    if certificate and decision.certificate is not None:
        decision.certificate.save(certificate)
    if explain and not as_json and decision.certificate is not None:
        say(decision.certificate.explain())
    return None


def _print_decision(file: str, decision: Any, *, dual: bool, witness_wanted: bool, as_json: bool) -> None:
    question = "completely positive" if dual else "copositive"
    witness = decision.witness
    witness = None if witness is None else (witness.astype(str) if witness.dtype == object else witness).tolist()
    if as_json:
        fields = {name: getattr(decision, name) for name in ("answer", "strict", "exact", "method")}
        return say_json({"file": file, "question": question, **fields, "witness": witness})

    answer = {True: question, False: f"not {question}", None: "undecided"}[decision.answer]
    if decision.answer and not dual:
        answer = "strictly copositive" if decision.strict else "copositive, but not strictly"
    elif decision.answer:
        answer += ", exactly" if decision.exact else ", to a tolerance"
    say(f"{printable(file)}: {answer} ({decision.method})")
    if witness is not None and not dual and witness_wanted:
        say(f"x'Mx {'= 0' if decision.answer else '< 0'} at x = {' '.join(witness)}")
    return None


def _check_stack(file: str, stack: Any, as_json: bool) -> None:
    import copocone

    try:
        answers = copocone.are_copositive(stack)
    except copocone.InputError as error:
        raise copocone.InputError(f"{printable(file)}: {error}") from None
    if as_json:
        return say_json({"file": file, "question": "copositive", "answers": answers.tolist()})
    for start in range(0, answers.size, LINES):
        say("\n".join("copositive" if yes else "not copositive" for yes in answers.ravel()[start : start + LINES]))
    return None
