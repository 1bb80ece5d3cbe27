// The job that solves a batch of plans.
#pragma once

#include "ffi/problems.h"
#include "solve/attempts.h"

namespace factorqp {

// A Planning and an Outcome for each problem.
struct Plans {
  SELDOM Plans(Named& in, Named& out)
      : problems(in),
        real(problems.real),
        controls(in, "control.", real),
        outcomes(out, real),
        gain(in.take("horizon.gain", real)),
        lower(in.take("horizon.lower", real)),
        upper(in.take("horizon.upper", real)),
        row_upper(in.take("horizon.row_upper", real)),
        max_trade(in.take("horizon.max_trade", real)) {
    if (gain.core[0] > kMostPeriods)
      throw std::invalid_argument("The native kernel cannot serve: a plan has too many periods");
  }

  template <class T>
  bool run(ffi::ThreadPool& pool) const {
    const int periods = gain.core[0];
    auto make = [periods](const Problem<T>& shape) { return Planning<T>::make(shape, periods); };
    return for_each_problem<T>(pool, *this, outcomes.point.values, make, 20 * periods);
  }

  template <class T>
  void solve(const Position& at, const Problem<T>& p, const Upcoming<T>&,
             Planning<T>& planner) const {
    const Horizon<T> horizon{gain.at<T>(at), lower.at<T>(at), upper.at<T>(at), row_upper.at<T>(at),
                             max_trade.at<T>(at)};
    const Control<T> control = controls.at<T>(at);
    auto attempt = [&](const Control<T>& how) {
      return planner.solve(p, horizon, how, outcomes.point.at<T>(at), outcomes.proof.at<T>(at));
    };
    outcomes.write(at, attempt_from_start(control, attempt));
  }

  const Problems problems;
  const ffi::DataType real;
  const Controls controls;
  const Outcomes outcomes;
  const Operand gain, lower, upper, row_upper, max_trade;
};

}  // namespace factorqp
