"""The textbook restricted likelihood from a dense V, and a way into a job's own likelihood."""

import contextlib

import numpy as np

from bigeval.analyses.reml.estimate import open_route
from tests.engines import opened_study
from tests.twin import Twin


class DenseLikelihood:
    def __init__(self, scenario, classes=None, log_linear=()):
        self.twin = twin = Twin(scenario)
        self.rows = [scenario.records[at] for at, _ in twin.observations]
        self.traits = [list(scenario.traits).index(trait) for _, trait in twin.observations]
        self.classes, self.log_linear = classes, log_linear
        self.X = np.empty((len(twin.y), 0))
        for column in twin.X[:, twin.kept].T:
            wider = np.column_stack([self.X, column])
            self.X = wider if np.linalg.matrix_rank(wider, tol=1e-8) == wider.shape[1] else self.X

    def R(self, variances):
        names = np.array([f"residual[{row[self.classes]}]" if self.classes else "residual" for row in self.rows])
        R = sum(self.twin.R({"residual": variances[name]}) * (names == name) for name in set(names))
        if not self.log_linear:
            return R
        x = np.array([[row[column] for column in self.log_linear] for row in self.rows])
        spread = np.exp((variances["residual_slopes"][self.traits] * x).sum(axis=1) / 2)
        return R * np.outer(spread, spread)

    def V(self, variances):
        variances = {name: np.array(matrix) for name, matrix in variances.items()}
        return self.twin.Z @ self.twin.G(variances) @ self.twin.Z.T + self.R(variances)

    def P(self, variances):
        inverse = np.linalg.inv(self.V(variances))
        return inverse - inverse @ self.X @ np.linalg.solve(self.X.T @ inverse @ self.X, self.X.T @ inverse)

    def __call__(self, variances):
        V, X, y = self.V(variances), self.X, self.twin.y
        determinants = np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ np.linalg.solve(V, X))[1]
        return (len(y) - X.shape[1]) * np.log(2 * np.pi) + determinants + y @ self.P(variances) @ y


def slopes_of(function, theta, step=1e-5):
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))])


@contextlib.contextmanager
def opened_likelihood(job, folder):
    """Yield the likelihood of a job with [reml], its parameters, and its starting values as theta."""
    with opened_study(job, folder) as study:
        route = open_route(study.runner, study.problem, study.statistics, study.job)
        yield (
            route.likelihood(study.runner, study.problem),
            route.parameters,
            route.parameters.pack(study.problem.variances),
        )
