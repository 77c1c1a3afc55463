from examples import svm_dual


def test_the_dual_objective_matches_scikit_learn():
    results = svm_dual.main()
    assert results["success"]
    assert abs(results["dual objective"] - results["dual objective of SVC"]) < 1e-6
    assert results["support vectors"] == results["support vectors of SVC"]
