"""OWL-QN finds the same L1-regularised fits as scikit-learn, with the same exact zeros."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets, linear_model, preprocessing

import jqn
from tests.helpers import (
    assert_close,
)


def test_a_lasso_path_agrees_with_scikit_learn():
    rows, y = datasets.load_diabetes(return_X_y=True)
    rows, y = preprocessing.scale(rows), y / y.std()

    def solve(l1):
        def f(p):
            return jnp.mean((rows @ p["w"] + p["b"] - y) ** 2) / 2

        return jqn.owlqn.run(f, {"w": np.zeros(10), "b": 0.0}, l1={"w": l1, "b": 0.0})

    weights = np.geomspace(1e-4, 1, 12)
    result = jax.device_get(jax.vmap(solve)(weights))
    assert result.success.all()
    for l1, w, b in zip(weights, result.x["w"], result.x["b"], strict=True):
        lasso = linear_model.Lasso(l1, tol=1e-13, max_iter=10**6).fit(rows, y)
        np.testing.assert_array_equal(w == 0, lasso.coef_ == 0)
        assert_close((w, b), (lasso.coef_, lasso.intercept_), 1e-7)


def test_l1_logistic_regression_agrees_with_scikit_learn():
    rows, labels = datasets.load_breast_cancer(return_X_y=True)
    rows = preprocessing.scale(rows)
    model = linear_model.LogisticRegression(
        l1_ratio=1, C=0.5, solver="liblinear", fit_intercept=False, tol=1e-10, max_iter=10**4
    )
    expected = model.fit(rows, labels).coef_[0]
    signs = 2.0 * labels - 1
    result = jqn.owlqn.run(lambda w: jax.nn.softplus(-signs * (rows @ w)).sum(), np.ones(30), l1=2)
    assert result.success
    np.testing.assert_array_equal(result.x == 0, expected == 0)
    assert_close(result.x, expected, 1e-5)
