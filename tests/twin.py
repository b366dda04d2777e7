"""The slow, dense, textbook twin: tabular A, V = Z G Z' + R, and generalised least squares."""

from collections import Counter

import numpy as np
import scipy.linalg
from scipy.special import eval_legendre

from tests.genotype_files import dense_z
from tests.scenarios import DIM_RANGE


def tabular_relationships(pedigree, dam_share=0.5, inbreeding=True):
    """Return A and F. Without `inbreeding`, A is the matrix whose inverse Henderson's simple rules give."""
    index = {row[0]: at for at, row in enumerate(pedigree)}
    shares = np.zeros((len(pedigree), len(pedigree)))
    true = np.zeros_like(shares)
    for at, (_, sire, dam, *_) in enumerate(pedigree):
        for parent, share in ((sire, 0.5), (dam, dam_share)):
            if parent in index:
                shares[at, index[parent]] += share
        true[at, :at] = true[:at, at] = (shares[at] @ true)[:at]
        true[at, at] = 1 + (dam_share * true[index[sire], index[dam]] if sire in index and dam in index else 0)
    if inbreeding:
        return true, true.diagonal() - 1
    flow = np.linalg.inv(np.eye(len(shares)) - shares)
    mendelian = [1 - 0.25 * (sire in index) - dam_share**2 * (dam in index) for _, sire, dam, *_ in pedigree]
    return flow * mendelian @ flow.T, true.diagonal() - 1


def metafounder_relationships(pedigree, labels, gamma):
    """Return A(Γ) by the tabular method, with the metafounders last. An unknown parent is that of the animal's year."""
    index = {label: at for at, label in enumerate([*labels, *(row[0] for row in pedigree)])}
    matrix = np.pad(gamma, (0, len(pedigree)))
    for animal, *parents, born in pedigree:
        at, (sire, dam) = index[animal], (index[parent or born] for parent in parents)
        matrix[at, :at] = matrix[:at, at] = (matrix[sire, :at] + matrix[dam, :at]) / 2
        matrix[at, at] = 1 + matrix[sire, dam] / 2
    return np.roll(matrix, (-len(labels),) * 2, (0, 1))


def genomic_z(scenario):
    copies = np.array(list(scenario.genotypes.values()))
    Z = dense_z(copies, scenario.genomic.get("scale", "vanraden"))
    if scenario.gamma is not None:
        Z = (np.where(np.isnan(copies), np.nanmean(copies, axis=0), copies) - 1) / np.sqrt(copies.shape[1] / 2)
    return (
        Z if scenario.marker_weights is None else Z * np.sqrt(scenario.marker_weights / scenario.marker_weights.mean())
    )


def single_step_relationships(scenario, fitted, true):
    """Return H from its inverse, as Aguilar et al. give it, or from its blocks where G has none."""
    settings = {
        "scale": "vanraden",
        "blend": 0.05,
        "tune": scenario.gamma is None,
        "tau": 1.0,
        "omega": 1.0,
    } | scenario.genomic
    animals = [row[0] for row in scenario.pedigree]
    rows = [animals.index(animal) for animal in scenario.genotypes]
    block, Z = np.ix_(rows, rows), genomic_z(scenario)
    A22, apart = true[block], ~np.eye(len(rows), dtype=bool)

    def blended(G):
        return settings.get("weight", 1 - settings["blend"]) * G + settings["blend"] * A22

    G = Z @ Z.T if settings.get("tune_first") else blended(Z @ Z.T)
    if settings["tune"] in ("mean", "fst"):
        gap = A22.mean() - G.mean()
        G = G * (1 - gap / 2 if settings["tune"] == "fst" else 1) + gap
    elif settings["tune"]:
        target = np.eye(len(rows)) if settings["tune"] == "identity" else A22
        means = [[1, G.diagonal().mean()], [1, G[apart].mean()]]
        shift, slope = np.linalg.solve(means, [target.diagonal().mean(), target[apart].mean()])
        G = shift + slope * G
    G = blended(G) if settings.get("tune_first") else G
    if settings["blend"] == 0:
        regression = np.linalg.solve(A22, true[rows]).T
        return true + regression @ (G - A22) @ regression.T
    inverse = np.linalg.inv(fitted)
    inverse[block] += settings["tau"] * np.linalg.inv(G) - settings["omega"] * np.linalg.inv(A22)
    return np.linalg.inv(inverse)


def _level(row, columns):
    values = [row[column] for column in columns]
    return None if None in values or "0" in values else ":".join(values)


class Twin:
    """y = X b + Z u + e. Columns are keyed (term, level, coefficient, trait), as in the result tables.

    A fixed parent group is a column of X, and `group_shares` adds its part to the breeding values.
    """

    def __init__(self, scenario):
        self.scenario = scenario
        self.animals = [row[0] for row in scenario.pedigree]
        options = scenario.options
        self._dam_share = 0.25 if options.get("kind") == "sire-mgs" else 0.5
        self.A, self.inbreeding = tabular_relationships(
            scenario.pedigree, self._dam_share, options.get("inbreeding", True)
        )
        if scenario.gamma is not None:
            self.A = metafounder_relationships(scenario.pedigree, self._groups()[0], scenario.gamma)
            self.A = single_step_relationships(scenario, self.A, self.A) if scenario.genotypes else self.A
        elif scenario.genotypes:
            true, _ = tabular_relationships(scenario.pedigree, self._dam_share)
            self.A = single_step_relationships(scenario, self.A, true)
        self.observations = [
            (at, trait)
            for at, row in enumerate(scenario.records)
            for trait in scenario.traits
            if self._uses(row, trait)
        ]
        self.y = np.array([scenario.records[at][trait] for at, trait in self.observations])
        self._fixed_columns()
        self._random_columns()

    def G(self, variances):
        blocks = [np.kron(variances[name], structure) for name, structure in self.structures.items()]
        return scipy.linalg.block_diag(np.empty((0, 0)), *blocks)

    def R(self, variances):
        rows, traits = np.array([(at, list(self.scenario.traits).index(t)) for at, t in self.observations]).T
        weights = [self.scenario.records[at].get(self.scenario.weights.get(t), 1.0) for at, t in self.observations]
        same_row = rows[:, None] == rows
        return same_row * variances["residual"][np.ix_(traits, traits)] / np.sqrt(np.outer(weights, weights))

    def solve(self):
        """Return {key: estimate}, and the keys whose estimate the constraint leaves open."""
        variances = self.scenario.variances
        G = self.G(variances)
        inverse = np.linalg.inv(self.Z @ G @ self.Z.T + self.R(variances))
        X = self.X * self.kept
        b = np.linalg.pinv(X.T @ inverse @ X, rcond=1e-11, hermitian=True) @ X.T @ inverse @ self.y
        u = G @ self.Z.T @ inverse @ (self.y - X @ b) + self.group_shares @ b
        null = np.zeros((len(b), len(b)))
        found = scipy.linalg.null_space(self.X[:, self.kept], rcond=1e-9)
        null[self.kept, : found.shape[1]] = found
        moved = np.abs(np.vstack([null, self.group_shares @ null])).max(axis=1) > 1e-8
        keys = self.fixed_keys + self.random_keys
        estimates = dict(zip(keys, np.concatenate([b, u]), strict=True))
        return estimates, {key for key, is_open in zip(keys, moved, strict=True) if is_open}

    def _uses(self, row, trait):
        needed = [trait, self.scenario.weights.get(trait)]
        for term in self.scenario.traits[trait]:
            needed += [term.covariate, *(term.columns if term.kind == "fixed" else ())]
        return all(row[column] is not None for column in needed if column)

    def _column(self, term, level, degree, trait, centre=0.0):
        values = np.zeros(len(self.observations))
        for at, (record, observed_trait) in enumerate(self.observations):
            row = self.scenario.records[record]
            if observed_trait == trait and _level(row, term.columns) == level:
                if term.basis == "legendre":
                    standard = 2 * (row[term.covariate] - DIM_RANGE[0]) / (DIM_RANGE[1] - DIM_RANGE[0]) - 1
                    values[at] = np.sqrt((2 * degree + 1) / 2) * eval_legendre(degree, standard)
                else:
                    values[at] = (row[term.covariate] - centre) ** degree if term.basis else 1.0
        return values

    def _fixed_columns(self):
        self.fixed_keys, columns, kept = [], [], []
        for trait, terms in self.scenario.traits.items():
            rows = [self.scenario.records[at] for at, observed in self.observations if observed == trait]
            counts = {t: Counter(_level(row, t.columns) for row in rows) for t in terms if t.kind == "fixed"}
            classes = [term for term in counts if not term.basis]
            carrier = max(classes, key=lambda term: len(counts[term]), default=None)
            if carrier is None:
                self.fixed_keys.append(("1", "", 0, trait))
                columns.append(np.array([observed == trait for _, observed in self.observations], float))
                kept.append(True)
            for term, count in counts.items():
                commonest = min(count, key=lambda level, count=count: (-count[level], level))
                spanned = not term.columns or any(set(term.columns) <= set(other.columns) for other in classes)
                centre = np.mean([row[term.covariate] for row in rows]) if term.basis and spanned else 0.0
                has_common_slope = term.columns and any(t.basis == term.basis and not t.columns for t in counts)
                for degree in term.degrees:
                    for level in count:
                        self.fixed_keys.append((term.text, level, degree, trait))
                        columns.append(self._column(term, level, degree, trait, centre))
                        if degree:
                            kept.append(not (has_common_slope and level == commonest))
                        else:
                            kept.append(term == carrier or not (level == commonest or (term.basis and spanned)))
        self.X, self.kept = np.array(columns).T, np.array(kept)

    def _groups(self):
        """Return the groups' labels, how many parents each stands for, and Q."""
        options, sizes, rows = self.scenario.options, Counter(), {}
        for animal, sire, dam, born in self.scenario.pedigree if options.get("group_by") else ():
            rows[animal] = Counter()
            for parent, role, share in ((sire, "sire:", 0.5), (dam, "dam:", self._dam_share)):
                label = role * options.get("group_by_parent", False) + born
                sizes[label] += parent is None
                for group, part in (rows[parent] if parent else {label: 1.0}).items():
                    rows[animal][group] += share * part
        labels = sorted(+sizes)
        return labels, sizes, np.array([[rows[animal][label] for label in labels] for animal in self.animals])

    def _unknown_parents(self, term, label, degree, trait):
        """Return the column of a group's own effect: the records whose unknown sire or dam it stands for."""
        options, traits = self.scenario.options, self.scenario.traits.values()
        column, role = np.zeros(len(self.observations)), {"sire": 1, "maternal": 2}.get(term.kind)
        if role and any(other.kind == "animal" for terms in traits for other in terms):
            prefix = f"{term.columns[0]}:" * options.get("group_by_parent", False)
            members = {row[0] for row in self.scenario.pedigree if not row[role] and prefix + row[3] == label}
            is_member = [self.scenario.records[at]["id"] in members for at, _ in self.observations]
            column = self._column(term, None, degree, trait) * is_member
        return column

    def _random_columns(self):
        labels, sizes, Q = self._groups()
        random_groups = self.scenario.options.get("group_type", "fixed") != "fixed"
        self.random_keys, self.structures, columns, group_columns = [], {}, [], []
        for name, rows in self.scenario.matrix_rows().items():
            if rows[0][0].kind == "iid":
                levels = sorted({_level(row, t.columns) for t, _, _ in rows for row in self.scenario.records} - {None})
                self.structures[name] = np.eye(len(levels))
            else:
                levels = self.animals
                self.structures[name] = self.A
                if random_groups and self.scenario.gamma is None:
                    shares = np.vstack([Q, np.eye(len(labels))])
                    self.structures[name] = np.pad(self.A, (0, len(labels)))
                    self.structures[name] += self.scenario.options["group_variance"] * shares @ shares.T
            for term, degree, trait in rows:
                if term.kind != "iid" and not random_groups:
                    group_columns += [(len(columns), at, term, degree, trait) for at in range(len(labels))]
                self.random_keys += [
                    (term.text if term.kind == "iid" else term.kind, level, degree, trait) for level in levels
                ]
                columns += [self._column(term, level, degree, trait) for level in levels]
                if term.kind != "iid" and random_groups:
                    self.random_keys += [(f"groups({term.kind})", label, degree, trait) for label in labels]
                    columns += [self._unknown_parents(term, label, degree, trait) for label in labels]
        self.Z = np.array(columns).reshape(-1, len(self.y)).T
        self.group_shares = np.zeros((len(columns), self.X.shape[1] + len(group_columns)))
        self.direct_to_groups = np.zeros((len(self.y), self.group_shares.shape[1]))
        for first, at, term, degree, trait in group_columns:
            self.direct_to_groups[:, len(self.fixed_keys)] = self._unknown_parents(term, labels[at], degree, trait)
            self.group_shares[first : first + len(Q), len(self.fixed_keys)] = Q[:, at]
            self.fixed_keys.append((f"groups({term.kind})", labels[at], degree, trait))
        self.X = np.hstack([self.X, (self.Z @ self.group_shares + self.direct_to_groups)[:, len(self.kept) :]])
        self.kept = np.concatenate([self.kept, np.ones(len(group_columns), bool)])
        reference = min(labels, key=lambda label: -sizes[label], default=None)
        rank = np.linalg.matrix_rank(self.X, tol=1e-8)
        for at in reversed(range(len(self.kept) - len(group_columns), len(self.kept))):
            if self.fixed_keys[at][1] == reference:
                self.kept[at] = False
                self.kept[at] = np.linalg.matrix_rank(self.X[:, self.kept], tol=1e-8) < rank


def by_key(results, column="estimate", animal_column="ebv"):
    """Key a run's two tables as the twin does. Sire effects go back to the scale of the model."""
    found = {}
    for table, level, value in ((results.effects, "level", column), (results.animals, "animal", animal_column)):
        for row in table.to_pylist() if value else ():
            is_doubled = row["term"] in ("sire", "groups(sire)") and value in ("estimate", "ebv")
            found[row["term"], row[level], row["coefficient"], row["trait"]] = (
                row[value] / 2 if is_doubled else row[value]
            )
    return found
