"""An error's cause and remedies are data, which Python and the command each put into words."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.cli.wording import message
from streamsketch.io.remote import DeniedError
from tests.support.cli import refusal, scratch, succeed  # noqa: F401

FROM_FIT = " (transform takes these options from the fit)"


def raised(source, **options):
    with pytest.raises(ss.InputError) as caught:
        ss.ExactProduct(**options).consume(source)
    return pickle.loads(pickle.dumps(caught.value))


def test_a_bad_cell_has_places_a_cause_and_remedies():
    Path("{by}.csv").write_text("a,b\n1,2\n3,{features}\n")
    error = raised("{by}.csv")
    assert error.places == ("'{by}.csv'", "line 3, column 'b'")
    assert error.cause == "'{features}' is not a number"
    settings = [[s.name for s in remedy.settings] for remedy in error.remedies]
    assert settings == [[], ["missing"], ["features"]]
    start = f"'{{by}}.csv': line 3, column 'b': {error.cause}; correct the cell, empty it and use"
    assert str(error) == f'{start} missing="skip", or leave the column out with features='
    end = "--missing skip, or leave the column out with --features"
    assert message(error, "qb") == f"{start} {end}"
    assert message(error, "transform") == message(error, "qb") + FROM_FIT


def test_advice_that_differs_by_more_than_spelling():
    np.save("cube.npy", np.ones((4, 3, 2)))
    error = raised("cube.npy")
    assert "; give the sketch feature_dims=2 if" in str(error)
    assert str(error).endswith("; or flatten it with x.reshape(len(x), -1)")
    said = message(error, "transform")
    assert "; give --feature-dims 2 if" in said and ", or --feature-dims 1 if" in said
    assert said.endswith("as in (y, x, channel)")
    assert refusal("qb t.parquet --rank 1 --weights w").endswith(
        "--weights 'w' names a column, but t.parquet has no such column among "
        "'a', 'b', 'c', 'y'; check the spelling\n"
    )


@pytest.mark.parametrize("workers", ["", "--workers 2"])
def test_warnings_are_worded_for_the_command_that_runs(workers):
    for name in "ab":
        Path(f"{name}.csv").write_text("x,,z\n1.5,2.5,3\n2.5,1.5,7\n0.5,9.5,1\n")
    err = succeed(f"qb a.csv b.csv --rank 1 {workers}").err
    assert err.count("name them in the header, or choose the columns with --features\n") == 2


def test_a_remote_error_survives_pickling():
    error = pickle.loads(pickle.dumps(DeniedError("access is denied", "log in").at("'s3://b/k'")))
    assert type(error) is DeniedError
    assert (error.cause, str(error)) == ("access is denied", "'s3://b/k': access is denied; log in")
