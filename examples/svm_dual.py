"""Train a kernel support vector machine on its dual, two variables at a time.

The dual is one block: a box cut by the hyperplane whose coefficients are the labels, +1 and -1.
Needs scikit-learn, for the breast cancer data and for the comparison with its `SVC`.
"""

import jax
import numpy as np
from jax import Array
from sklearn.datasets import load_breast_cancer
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC

import nmjax as nm


def dual(x: list[Array], gram: Array) -> Array:
    (alpha,) = x
    return alpha @ gram @ alpha / 2 - alpha.sum()


def train(kernel: Array, labels: Array, penalty: float) -> nm.Solution:
    problem = nm.BlockMinimization(dual, [nm.BoxHyperplane(labels, 0.0, 0.0, penalty)])
    gram = kernel * np.outer(labels, labels)
    return nm.solve(problem, [np.zeros(len(labels))], gram, solver=nm.GaussSouthwell())


def main(small: bool = False) -> dict:
    features, classes = load_breast_cancer(return_X_y=True)
    kernel = rbf_kernel((features - features.mean(axis=0)) / features.std(axis=0))
    labels, penalty, count = 2.0 * classes - 1, 2.0, 150 if small else 450
    known, unseen = np.split(np.random.default_rng(0).permutation(len(labels)), [count])
    among_known, signs = kernel[np.ix_(known, known)], labels[known]

    solution = train(among_known, signs, penalty)
    alpha = np.asarray(solution.x[0])
    on_margin = (alpha > 0) & (alpha < penalty)
    intercept = np.mean((signs - among_known @ (alpha * signs))[on_margin])
    scores = kernel[np.ix_(unseen, known)] @ (alpha * signs) + intercept

    peer = SVC(C=penalty, kernel="precomputed", tol=1e-9).fit(among_known, signs)
    peer_alpha = np.zeros(count)
    peer_alpha[peer.support_] = np.abs(peer.dual_coef_[0])
    gram = among_known * np.outer(signs, signs)
    results = {
        "success": bool(solution.success),
        "dual objective": float(dual([alpha], gram)),
        "dual objective of SVC": float(dual([peer_alpha], gram)),
        "support vectors": int(np.count_nonzero(alpha)),
        "support vectors of SVC": len(peer.support_),
        "accuracy on unseen data": float(np.mean(np.sign(scores) == labels[unseen])),
    }
    for name, value in results.items():
        print(f"{name}: {value}")
    return results


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
