"""Named and shared effects, models without a mean, and given Mendelian variances, against dense algebra."""

import numpy as np
import pyarrow as pa
import pytest

import bigeval
from bigeval.mme import reduced
from tests.twin import tabular_relationships

ANIMALS, RECORDS = 40, 200
SOCIAL = 'animal(id) + animal(mate, effect="social") + animal(other, effect="social"):cov(x)'


class Pens:
    """An animal may be its own pen mate, and both mates may be one animal."""

    def __init__(self):
        rng = np.random.default_rng(5)
        self.rows = [(str(at), *(str(rng.integers(at)) for _ in range(2))) for at in range(1, ANIMALS + 1)]
        self.A, _ = tabular_relationships(self.rows)
        codes = rng.integers(ANIMALS, size=(3, RECORDS))
        codes[1, :20], codes[2, 10:40] = codes[0, :20], codes[1, 10:40]
        self.x, herds = rng.normal(3, 1, RECORDS), rng.integers(3, size=RECORDS)
        self.herds, (self.direct, mate, other) = np.eye(3)[herds], np.eye(ANIMALS)[codes]
        self.Z = np.hstack([self.direct, mate + self.x[:, None] * other])
        effects = np.linalg.cholesky(self.A) @ rng.normal(size=(ANIMALS, 2)) * [1.5, 0.4]
        self.y = 10 + self.Z @ effects.T.ravel() + rng.normal(size=RECORDS)
        columns = dict(zip(["id", "mate", "other"], codes + 1, strict=True))
        self.records = pa.table(columns | {"herd": herds, "x": self.x, "y": self.y})

    def job(self, model, genetic, variances=None, **sections):
        columns = dict(zip(["id", "sire", "dam"], zip(*self.rows, strict=True), strict=True))
        pedigree = pa.table(columns | ({"d": variances} if variances else {}))
        data = {"records": self.records, "pedigree": pedigree}
        return {"data": data, "traits": {"y": model}, "variances": {"genetic": genetic, "residual": 1.0}} | sections

    def fit(self, X, Z, G, residual=1.0):
        """Return b, u and -2logL."""
        V = Z @ G @ Z.T + residual * np.eye(len(self.y))
        inverse = np.linalg.inv(V)
        b = np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ self.y)
        left = self.y - X @ b
        value = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ inverse @ X)[1] + left @ inverse @ left
        return b, G @ Z.T @ inverse @ left, value + (len(left) - len(b)) * np.log(2 * np.pi)


@pytest.fixture
def pens():
    return Pens()


def breeding_values(results, terms=("animal",)):
    found = {(row["term"], int(row["animal"])): row["ebv"] for row in results.animals.to_pylist()}
    return [found[term, at + 1] for term in terms for at in range(ANIMALS)]


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_shared_effects(pens, method):
    genetic = [[2, -0.2], [-0.2, 0.3]]
    results = bigeval.run(pens.job(f"herd + {SOCIAL}", genetic, solver={"method": method, "tolerance": 1e-11}))
    _, expected, _ = pens.fit(pens.herds, pens.Z, np.kron(genetic, pens.A))
    np.testing.assert_allclose(breeding_values(results, ["animal", "social"]), expected, atol=1e-8)
    assert results.summary["variance_labels"]["genetic"] == ["animal:y", "social:y"]
    assert method == "iterative" or results.summary["iterations"] <= 2


@pytest.mark.parametrize(("fixed", "columns"), [("0", 0), ("0 + cov(x)", 1), ("0 + cov(x) + herd", 4)])
def test_reml_with_shared_effects_and_no_mean(pens, fixed, columns):
    summary = bigeval.run(pens.job(f"{fixed} + {SOCIAL}", [[2, 0], [0, 0.3]], reml={"method": "exact"})).summary
    X = np.column_stack([pens.x, pens.herds])[:, :columns]

    def value(theta):
        return pens.fit(X, pens.Z, np.kron(theta[[[0, 1], [1, 2]]], pens.A), theta[3])[2]

    theta = np.append(np.array(summary["variances"]["genetic"])[np.triu_indices(2)], summary["variances"]["residual"])
    assert summary["minus_2_log_l"] == pytest.approx(value(theta), abs=1e-6)
    assert summary["reml"]["degrees_of_freedom"] == RECORDS - columns
    for step in 1e-4 * np.diag(theta):
        assert abs(value(theta + step) - value(theta - step)) < 1e-6


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize(("fixed", "columns"), [("0", 0), ("0 + cov(x)", 1), ("0 + cov(x) + herd", 4)])
def test_without_a_mean_nothing_is_centred(pens, monkeypatch, fixed, columns, absorbed):
    first = np.unique(pens.direct.argmax(axis=1), return_index=True)[1]
    pens.records, pens.y = pens.records.take(first), pens.y[first]
    if absorbed:
        monkeypatch.setattr(reduced, "SPECIALISE_FROM", 0)
    results = bigeval.run(pens.job(f"{fixed} + animal(id)", 2.0, solver={"method": "iterative", "tolerance": 1e-11}))
    b, u, _ = pens.fit(np.column_stack([pens.x, pens.herds])[first, :columns], pens.direct[first], 2 * pens.A)
    rows = sorted(results.effects.to_pylist(), key=lambda row: (row["term"], row["level"]))
    np.testing.assert_allclose([row["estimate"] for row in rows], b, atol=1e-7)
    np.testing.assert_allclose(breeding_values(results), u, atol=1e-7)


def test_given_mendelian_variances(pens):
    flow = np.linalg.cholesky(pens.A)
    variances, flow = flow.diagonal() ** 2, flow / flow.diagonal()
    variances[::2] = np.linspace(0.3, 0.9, ANIMALS // 2)
    given = [None if at % 2 else value for at, value in enumerate(variances)]
    results = bigeval.run(pens.job("herd + animal(id)", 2.0, given, pedigree={"mendelian_variance": "d"}))
    _, expected, _ = pens.fit(pens.herds, pens.direct, 2 * flow * variances @ flow.T)
    np.testing.assert_allclose(breeding_values(results), expected, atol=1e-6)
    with pytest.raises(bigeval.InputError, match="row 2: the Mendelian variance 2000 is no share"):
        bigeval.run(pens.job("animal(id)", 2.0, [1, 2000, *given[2:]], pedigree={"mendelian_variance": "d"}))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("0", "Give it other terms"),
        ("0 + 1 + animal(id)", "and no 1"),
        ("animal(id) + animal(mate)", "name the other with effect"),
        ('animal(id, effect="maternal")', "cannot call its effect"),
        ('animal(id, effect="a", effect="b")', "cannot read"),
        ('animal(id, effect="a") + iid(mate, effect="a")', "share an effect"),
        ('animal(id, effect="a") + animal(mate, effect="a"):cov(x, 2)', "share an effect"),
    ],
)
def test_refusals(pens, model, message):
    with pytest.raises(bigeval.InputError, match=message):
        bigeval.run(pens.job(model, 1.0))
