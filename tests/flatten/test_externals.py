"""The Standard Library's external functions, called through declarations that stand in for its own."""

import numpy as np
import pytest
from flatten.support import check, errors, simulated, solved

from eqdsl.base.diagnostics import EqdslError, EqdslWarning

LIBRARY = """
package Modelica
  package Utilities
    package Streams
      function print input String string = "", fileName = ""; external "C"; end print;
      function error input String string; external "C"; end error;
    end Streams;
    package Strings
      function length input String string; output Integer result; external "C"; end length;
      function substring input String string; input Integer startIndex, endIndex; output String result;
        external "C"; end substring;
    end Strings;
  end Utilities;
  package Math package Matrices package LAPACK
    function dgesv input Real A[:, :], B[:, :]; output Real X[:, :]; output Integer info; external; end dgesv;
    function dgesv_vec input Real A[:, :], b[:]; output Real x[:]; output Integer info; external; end dgesv_vec;
    function dgetrf input Real A[:, :]; output Real LU[:, :]; output Integer pivots[:], info; external; end dgetrf;
    function dgetri input Real LU[:, :]; input Integer pivots[:]; output Real inv[:, :]; external; end dgetri;
    function dgelsy_vec input Real A[:, :], b[:], rcond = 0; output Real x[:]; external; end dgelsy_vec;
    function dgesvd_sigma input Real A[:, :]; output Real sigma[:]; external; end dgesvd_sigma;
    function dgglse_vec input Real A[:, :], c[:], B[:, :], d[:]; output Real x[:]; external; end dgglse_vec;
    function dpotrf input Real A[:, :]; input Boolean upper = true; output Real H[:, :]; external; end dpotrf;
    function dgees input Real A[:, :]; output Real T[:, :]; external; end dgees;
  end LAPACK; end Matrices; end Math;
end Modelica;
"""
SQUARE = np.array([[0.0, 2, 1], [1, 1, -3], [4, -1, 2]])  # its first pivot is not on the diagonal
TALL = np.array([[1.0, 1], [1, 2], [1, 3], [1, 5]])


def model(body):
    imports = "import Modelica.Math.Matrices.LAPACK.*; import Modelica.Utilities.*;"
    return f"{LIBRARY} model M {imports} {body} end M;"


def written(array):
    return str(array.tolist()).replace("[", "{").replace("]", "}")


@pytest.fixture(params=["constant", "parameter", "varying"])
def declare(request):
    """Declares a matrix A that has the given value at time 1."""

    def declaration(matrix):
        if request.param == "varying":
            return f"Real A[:, :] = {written(matrix)}*(1 + time)/2;"
        return f"{request.param} Real A[:, :] = {written(matrix)};"

    return declaration


def test_a_linear_system(declare):
    right = np.array([[1.0, 2], [3, 4], [5, 7]])
    body = f"{declare(SQUARE)} Real x[3] = dgesv_vec(A, {{1, 3, 5}}), X[3, 2] = dgesv(A, {written(right)});"
    expected = np.linalg.solve(SQUARE, right)
    check(model(body), {"x": expected[:, 0], "X": expected})


def test_an_inverse_from_the_factors(declare):
    inverse = """function inverse input Real A[3, 3]; output Real B[3, 3]; protected Integer pivots[3];
    algorithm (B, pivots) := dgetrf(A); B := dgetri(B, pivots); end inverse;"""
    check(model(f"{inverse} {declare(SQUARE)} Real B[3, 3] = inverse(A);"), {"B": np.linalg.inv(SQUARE)})


def test_a_singular_matrix_is_reported():
    check(model("Real x[2]; Integer info; equation (x, info) = dgesv_vec([1, 2; 2, 4], {1, 1});"), {"info": 2})


def test_least_squares(declare):
    value = solved(model(f"{declare(TALL)} Real x[4] = dgelsy_vec(A, {{2, 3, 5, 8}});"))
    np.testing.assert_allclose(value("x")[:2], np.linalg.lstsq(TALL, [2, 3, 5, 8], rcond=None)[0])


def test_least_squares_under_a_constraint(declare):
    slope = TALL[:, 1] @ ([2, 3, 5, 8] - TALL[:, 0]) / (TALL[:, 1] @ TALL[:, 1])  # of the line through (0, 1)
    check(model(f"{declare(TALL)} Real x[2] = dgglse_vec(A, {{2, 3, 5, 8}}, [1, 0], {{1}});"), {"x": [1, slope]})


def test_a_cholesky_factor(declare):
    matrix = SQUARE @ SQUARE.T
    value = solved(model(f"{declare(matrix)} Real upper[3, 3] = dpotrf(A), lower[3, 3] = dpotrf(A, false);"))
    np.testing.assert_allclose(np.tril(value("lower")), np.linalg.cholesky(matrix))
    np.testing.assert_allclose(value("upper"), value("lower").T)


def test_the_shortest_solution_where_columns_are_dependent():
    check(model("parameter Real A[2, 2] = [1, 1; 1, 1]; Real x[2] = dgelsy_vec(A, {2, 2}*time, 1e-12);"), {"x": [1, 1]})


def test_singular_values_need_a_matrix_that_is_known_beforehand():
    check(model("parameter Real A[2, 2] = [0, 2; -3, 0], s[2] = dgesvd_sigma(A);"), {"s": [3, 2]})
    assert "known before the run" in str(errors(model("Real s[1] = dgesvd_sigma([time]);"))[0])


def test_another_routine_is_refused_with_an_alternative():
    assert "A*x = b" in errors(model("Real T[1, 1] = dgees([1]);"))[0].remedy


def test_error_stops_the_run_where_it_is_reached():
    body = 'Real x = time; equation if x > {} then Streams.error("x is too high"); end if;'
    check(model(body.format(2)), {"x": 1})
    with pytest.raises(EqdslError, match="x is too high"):
        solved(model(body.format(0.5)))


def test_print_shows_as_a_warning():
    with pytest.warns(EqdslWarning, match="x = 0.5"):
        simulated(model('Real x = time; equation when x > 0.5 then Streams.print("x = " + String(x)); end when;'))


def test_text():
    check(model('parameter Integer n = Strings.length(Strings.substring("Modelica", 2, 4));'), {"n": 3})
