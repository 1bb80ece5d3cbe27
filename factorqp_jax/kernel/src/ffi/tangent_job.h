// The job that solves the linear systems behind a batch of derivatives.
#pragma once

#include "ffi/problems.h"

namespace factorqp {

// A System and its solution for each problem.
struct Tangents {
  SELDOM Tangents(Named& in, Named& out)
      : problems(in), real(problems.real), rhs(in, "rhs.", real), result(out, "", real) {
    solved = in.take("solved", kFlag);
    free = in.take("free", kFlag);
    active = in.take("active", kFlag);
    softness = in.take("softness", real, true);
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    return for_each_problem<T>(pool, *this, result.values, Differentiating<T>::make);
  }

  template <class T>
  void solve(const Position& at, const Problem<T>& p, const Upcoming<T>&,
             Differentiating<T>& tangent) const {
    const System<T> system{*solved.at<bool>(at),
                           free.at<bool>(at),
                           active.at<bool>(at),
                           softness.at<T>(at),
                           softness.size ? int(softness.core[0]) : 0,
                           rhs.at<const T>(at)};
    tangent.solve(p, system, result.at<T>(at));
  }

  const Problems problems;
  const ffi::DataType real;
  Points rhs, result;
  Operand solved, free, active, softness;
};

}  // namespace factorqp
